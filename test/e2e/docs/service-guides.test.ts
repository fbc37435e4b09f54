import { expect } from 'vitest'
import { followGuide } from '../../support/guide.ts'
import { needs } from '../../support/programs.ts'

for (const [page, commands, ...programs] of [
  ['docs/guides/opa.md', 14, 'opa'],
  ['docs/guides/mosquitto-go-auth.md', 8],
  ['docs/guides/emqx.md', 8],
]) {
  needs(
    'mosquitto',
    'mosquitto_pub',
    'mosquitto_sub',
    'curl',
    ...programs,
  )(`the commands in ${page} print what it says`, async () => expect(await followGuide(page)).toBe(commands), 180_000)
}
