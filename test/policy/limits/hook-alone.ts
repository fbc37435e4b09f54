import { loadConfig } from '../../../src/config/load.ts'
import { limits } from '../../../src/policy/limits/index.ts'

/** The limits hook alone, with plain objects for clients, for tests that move the clock themselves. */
export function limitsWith(settings) {
  const clients = new Set()
  const prepare = limits({ clients: () => clients })
  const rig = {
    hook: undefined,
    reload(next) {
      const { hook, commit } = prepare(loadConfig({ values: { limits: next } }))
      rig.hook = hook
      commit()
    },
    client(fields = {}) {
      const client = { address: '192.0.2.1', state: {}, ...fields }
      clients.add(client)
      return client
    },
    end(client) {
      clients.delete(client)
      rig.hook?.onEnd(client)
    },
  }
  rig.reload(settings)
  return rig
}
