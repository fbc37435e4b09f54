import type { Client } from '../../chain/client.ts'
import type { Hook, Verdict } from '../../chain/hook.ts'
import { deny } from '../../chain/refusal.ts'
import { forEachInTurns } from '../../runtime/turns.ts'
import type { BuiltIn } from '../built-in.ts'
import { plansOf } from './plans.ts'
import type { SharedLimits } from './shared.ts'

/** The broker ends an id's older connections, but only once it has seen the new one. */
const MOST_PER_ID = 4

const FULL = deny('the tenant has too many connections', { code: 'quota-exceeded', rule: 'tenant.connections' })
const TOO_MUCH_WORK = deny('no plan can be chosen', {
  code: 'quota-exceeded',
  rule: 'plans',
  detail: 'matching the client against limits.plans takes too much work',
})

/** One client id of one tenant. Counting these lets a device replace a dead connection of its own at the limit. */
interface Device {
  table: TenantConnections
  tenant: string
  id: string | symbol
  connections: number
}

interface QuotaState {
  device: Device | undefined
}

/** The devices that each tenant has connected. */
class TenantConnections {
  readonly #tenants = new Map<string, Map<Device['id'], Device>>()

  /** Undefined where the tenant has no room. */
  take(tenant: string, id: Device['id'], limit = Number.POSITIVE_INFINITY): Device | undefined {
    const devices = this.#tenants.get(tenant) ?? new Map<Device['id'], Device>()
    const device = devices.get(id) ?? { table: this, tenant, id, connections: 0 }
    const needsRoom = device.connections === 0 || device.connections >= MOST_PER_ID
    if (needsRoom && devices.size >= limit) return undefined
    device.connections++
    this.#tenants.set(tenant, devices.set(id, device))
    return device
  }

  release(device: Device): void {
    if (--device.connections > 0) return
    const devices = this.#tenants.get(device.tenant)
    devices?.delete(device.id)
    if (devices?.size === 0) this.#tenants.delete(device.tenant)
  }
}

/** Holds a tenant's connections to the limit in the plan of the client that connects. */
export const tenantQuota =
  (shared: SharedLimits): BuiltIn<QuotaState> =>
  ({ clients }) => {
    let table: TenantConnections | undefined

    function take(client: Client<QuotaState>, limit?: number): Verdict {
      const { tenant, state } = client
      if (!table || tenant === undefined || state.device?.table === table) return undefined
      const id = (client.upstream.id ?? client.id) || Symbol('an id that the broker assigns')
      state.device = table.take(tenant, id, limit)
      return state.device ? undefined : FULL
    }

    function onEnd({ state }: Client<QuotaState>): void {
      state.device?.table.release(state.device)
      state.device = undefined
    }

    return (loaded) => {
      const { auth, limits } = loaded.config
      const plans = plansOf(loaded)
      const counts = plans.some(({ tenant }) => tenant?.connections !== undefined)
      function admit(client: Client<QuotaState>): Verdict {
        const plan = plans.ofClient(client)
        if (!plan) return TOO_MUCH_WORK
        if (client.tenant !== undefined) shared.notePlan(client.tenant, plan)
        return take(client, plan.tenant.connections)
      }
      // Without `auth`, a name is only a claim until the broker has accepted it.
      const hook: Hook<QuotaState> = { ...(auth && { authConnect: admit }), authSession: admit, onEnd }
      return {
        hook: counts || limits.plans?.length ? hook : undefined,
        commit() {
          if (counts === (table !== undefined)) return
          table = counts ? new TenantConnections() : undefined
          if (table) void forEachInTurns(clients(), take)
        },
      }
    }
  }
