import { vi } from 'vitest'
import * as builtIns from '../../../src/policy/built-ins.ts'
import { proxyWith } from '../auth/rig.ts'

/** A proxy in front of Mosquitto, with the `bans` of its policy. */
export async function proxyWithBans(config, options) {
  const created = vi.spyOn(builtIns, 'createPolicy')
  const rig = await proxyWith(config, options)
  const { bans } = created.mock.results.at(-1).value
  created.mockRestore()
  return { ...rig, bans }
}
