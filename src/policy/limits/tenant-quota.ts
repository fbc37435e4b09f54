import type { Client } from '../../chain/client.ts'
import type { Verdict } from '../../chain/hook.ts'
import { deny } from '../../chain/refusal.ts'
import type { BuiltIn } from '../built-in.ts'

/** The broker ends an id's older connections, but only once it has seen the new one. */
const MOST_PER_ID = 4

const FULL = deny('the tenant has too many connections', { code: 'quota-exceeded', rule: 'tenant.connections' })

/** One client id of one tenant. Counting these lets a device replace a dead connection of its own at the limit. */
interface Device {
  tenant: string
  id: string | symbol
  connections: number
}

interface QuotaState {
  device: Device | undefined
}

export const tenantQuota: BuiltIn<QuotaState> = ({ clients }) => {
  const devicesByTenant = new Map<string, Map<Device['id'], Device>>()
  let counting = false

  function take(client: Client<QuotaState>, limit?: number): Verdict {
    const { tenant, state } = client
    if (tenant === undefined || state.device) return undefined
    const devices = devicesByTenant.get(tenant) ?? new Map<Device['id'], Device>()
    const id = (client.upstream.id ?? client.id) || Symbol('an id that the broker assigns')
    const device = devices.get(id) ?? { tenant, id, connections: 0 }
    const needsRoom = device.connections === 0 || device.connections >= MOST_PER_ID
    if (limit !== undefined && needsRoom && devices.size >= limit) return FULL
    device.connections++
    devicesByTenant.set(tenant, devices.set(id, device))
    state.device = device
    return undefined
  }

  function release({ state }: Client<QuotaState>): void {
    const { device } = state
    state.device = undefined
    if (!device || --device.connections > 0) return
    const devices = devicesByTenant.get(device.tenant)
    devices?.delete(device.id)
    if (devices?.size === 0) devicesByTenant.delete(device.tenant)
  }

  return ({ config }) => {
    const limit = config.limits.tenant?.connections
    const wanted = limit !== undefined
    const admit = (client: Client<QuotaState>) => take(client, limit)
    // Without `auth`, a name is only a claim until the broker has accepted it.
    const hook = { ...(config.auth && { authConnect: admit }), authSession: admit, onEnd: release }
    return {
      hook: wanted ? hook : undefined,
      commit() {
        if (wanted === counting) return
        counting = wanted
        for (const client of clients()) (wanted ? take : release)(client)
      },
    }
  }
}
