import { expect } from 'vitest'
import { followGuide } from '../../support/guide.ts'
import { needs } from '../../support/programs.ts'

needs('mosquitto', 'mosquitto_pub', 'jq')(
  'the commands in the guide to many tenants print what it says',
  async () => expect(await followGuide('docs/guides/many-tenants.md')).toBe(26),
  180_000,
)
