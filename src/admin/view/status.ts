import { RELEASE } from '../../runtime/release.ts'
import type { Caller, Info, Stats } from '../api-types.ts'
import { statsOf } from '../stats.ts'
import type { ViewSources } from './scope.ts'
import { usageOf } from './tenants.ts'

export function statusView(caller: Caller, { loaded, hooks, counts, usage, hub, history }: ViewSources) {
  const { tenant } = caller
  return {
    info(): Info {
      const { auth, tenants, acl } = loaded().config
      const policy = { auth: auth !== undefined, tenants: tenants !== undefined, acl: acl?.mode ?? ('off' as const) }
      // A hook may be named after the customer that it is for.
      return {
        version: RELEASE,
        ...policy,
        history: history !== undefined,
        hooks: tenant === undefined ? hooks : [],
        caller,
      }
    },

    stats(): Stats {
      if (tenant === undefined) return statsOf(counts, hub.size)
      const { connections, messages, bytes, refusals } = usageOf(usage, tenant)
      const { draining } = counts
      return {
        time: Date.now(),
        connections,
        messages,
        bytes,
        denied: refusals,
        watchers: hub.sizeOf(tenant),
        draining,
      }
    },
  }
}
