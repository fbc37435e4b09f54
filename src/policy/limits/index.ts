import type { Client } from '../../chain/client.ts'
import type { Hook } from '../../chain/hook.ts'
import { deny } from '../../chain/refusal.ts'
import type { BuiltIn } from '../built-in.ts'
import { FailedLogins, isWrongLogin, type LoginState } from './failed-logins.ts'
import { type TenantOfUsername, tenantOfUsername } from './listed-names.ts'
import { plansOf } from './plans.ts'
import { hasRates, Pacer, type RateState } from './rates.ts'
import type { SharedLimits } from './shared.ts'

export { flapping } from './flapping.ts'
export { tenantQuota } from './tenant-quota.ts'

const FULL = deny('too many connections', { code: 'quota-exceeded', rule: 'maxConnections' })

interface LimitsState extends LoginState, RateState {
  counted: boolean
}

/** The limits that come before authentication: connections in all, failed logins, and rates. */
export const limits =
  (shared: SharedLimits): BuiltIn<LimitsState> =>
  ({ clients, userAuthenticates }) => {
    const pacer = new Pacer()
    let logins: FailedLogins | undefined
    let tenantOf: TenantOfUsername | undefined
    let connections = 0
    let counting = false

    function count({ state }: Client<LimitsState>, counted: boolean): void {
      if (counted === (state.counted ?? false)) return
      state.counted = counted
      connections += counted ? 1 : -1
    }

    return (loaded) => {
      const { config } = loaded
      const plans = plansOf(loaded)
      const { maxConnections, failedLogins, connectTimeout } = config.limits
      const capped = maxConnections !== undefined
      const paced = hasRates(plans)
      // Only a restart changes `tenants`. A hook may put a client in another tenant than its username's.
      if (failedLogins && !userAuthenticates) tenantOf ??= tenantOfUsername(loaded)
      const hook: Hook<LimitsState> = {
        authConnect(client) {
          if (capped && connections >= maxConnections) return FULL
          count(client, capped)
          return logins?.begin(client, connectTimeout)
        },
        onEnd(client) {
          count(client, false)
          logins?.settle(client, false)
          if (paced) pacer.end(client)
        },
      }
      if (failedLogins || paced) {
        hook.onConnect = (client) => {
          logins?.settle(client, false)
          if (paced) pacer.connected(client)
        }
      }
      if (failedLogins) hook.onDeny = (client, denial) => isWrongLogin(denial) && logins?.settle(client, true)
      if (paced) {
        hook.authPublish = (client, message) => (message.will ? undefined : pacer.pace(client, message.size))
        hook.authSubscribe = hook.authUnsubscribe = (client) => pacer.paceFilter(client)
        hook.onTakeover = (client, next) => pacer.takeover(client, next)
      }
      return {
        hook: capped || failedLogins || paced ? hook : undefined,
        commit() {
          if (capped !== counting) for (const client of clients()) count(client, capped)
          counting = capped
          logins = logins
            ? logins.withRule(failedLogins)
            : failedLogins && new FailedLogins(failedLogins, shared.failedLogins)
          if (logins) logins.tenantOf = tenantOf
          pacer.configure(config.limits, plans, clients())
        },
      }
    }
  }
