import { expect } from 'vitest'
import { followGuide } from '../../support/guide.ts'
import { needs } from '../../support/programs.ts'

for (const [page, commands] of [
  ['README.md', 7],
  ['docs/guides/tenants.md', 11],
  ['docs/guides/least-privilege.md', 22],
]) {
  needs('mosquitto', 'mosquitto_pub', 'mosquitto_sub')(
    `the commands in ${page} print what it says`,
    async () => expect(await followGuide(page)).toBe(commands),
    180_000,
  )
}
