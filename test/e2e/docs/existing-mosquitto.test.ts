import { expect } from 'vitest'
import { followGuide } from '../../support/guide.ts'
import { needs } from '../../support/programs.ts'

needs('mosquitto', 'mosquitto_pub', 'mosquitto_sub')(
  'the commands in docs/guides/existing-mosquitto.md print what it says',
  async () => expect(await followGuide('docs/guides/existing-mosquitto.md')).toBe(9),
  180_000,
)
