import { vi } from 'vitest'
import { loadConfig } from '../../../src/config/load.ts'
import { acl } from '../../../src/policy/acl/index.ts'
import { offlineClient } from '../../../src/policy/explain/offline.ts'
import { httpService } from '../auth/rig.ts'

export const message = (topic, options = {}) => ({ topic, qos: 0, retain: false, ...options })

/** The acl hook by itself, before a service that gives `answer`. `hook()` is the one in force. */
export async function aclHook(answer, { path = '/acl', ...settings } = {}, section = {}) {
  const service = await httpService(answer)
  const log = { warn: vi.fn(), info: vi.fn() }
  const prepare = acl({ log, clients: () => [] })
  let inForce = {}
  async function reload(changed) {
    inForce = await prepare(
      loadConfig({ values: { acl: { ...changed, http: { url: service.url + path, ...settings } } } }),
    )
    inForce.commit()
  }
  await reload(section)
  return {
    ...service,
    log,
    reload,
    hook: () => inForce.hook,
    forget: (client?) => inForce.forget(client),
    client: (who = {}, listener?) => offlineClient({ clientId: 'c', ...who }, listener),
  }
}
