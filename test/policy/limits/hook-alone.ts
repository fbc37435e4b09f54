import { loadConfig } from '../../../src/config/load.ts'
import { limits } from '../../../src/policy/limits/index.ts'
import { SharedLimits } from '../../../src/policy/limits/shared.ts'

/** The limits hook alone, with plain objects for clients, for tests that move the clock themselves. */
export function limitsWith(settings) {
  const clients = new Set()
  const prepare = limits(new SharedLimits())({ clients: () => clients })
  const rig = {
    hook: undefined,
    reload(next) {
      const { hook, commit } = prepare(loadConfig({ values: { limits: next } }))
      rig.hook = hook
      commit()
    },
    client(fields = {}) {
      const client = { address: '192.0.2.1', attributes: {}, state: {}, ...fields }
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

/** Publishes one message after another, as a session does. The result fills with the times at which they passed. */
export function stream(rig, client, count, size = 10) {
  const [began, times] = [performance.now(), []]
  void (async () => {
    while (times.length < count) {
      const verdict = rig.hook?.authPublish?.(client, { size, will: false })
      if (verdict) await verdict
      times.push(performance.now() - began)
    }
  })()
  return times
}
