import type { Client } from '../../chain/client.ts'
import type { Verdict } from '../../chain/hook.ts'
import { deny } from '../../chain/refusal.ts'
import type { BuiltIn } from '../built-in.ts'

/** The broker ends an id's older connections, but only once it has seen the new one. */
const MOST_PER_SEAT = 4

const FULL = deny('the tenant has too many connections', { code: 'quota-exceeded', rule: 'tenant.connections' })

/** One client id of one tenant. Counting these lets a device replace a dead connection of its own at the limit. */
interface Seat {
  tenant: string
  id: string | symbol
  connections: number
}

interface QuotaState {
  seat: Seat | undefined
}

export const tenantQuota: BuiltIn<QuotaState> = ({ clients }) => {
  const seatsByTenant = new Map<string, Map<Seat['id'], Seat>>()
  let counting = false

  function take(client: Client<QuotaState>, limit?: number): Verdict {
    const { tenant, state } = client
    if (tenant === undefined || state.seat) return undefined
    const seats = seatsByTenant.get(tenant) ?? new Map<Seat['id'], Seat>()
    const id = (client.upstream.id ?? client.id) || Symbol('an id that the broker assigns')
    const seat = seats.get(id) ?? { tenant, id, connections: 0 }
    const needsRoom = seat.connections === 0 || seat.connections >= MOST_PER_SEAT
    if (limit !== undefined && needsRoom && seats.size >= limit) return FULL
    seat.connections++
    seatsByTenant.set(tenant, seats.set(id, seat))
    state.seat = seat
    return undefined
  }

  function release({ state }: Client<QuotaState>): void {
    const { seat } = state
    state.seat = undefined
    if (!seat || --seat.connections > 0) return
    const seats = seatsByTenant.get(seat.tenant)
    seats?.delete(seat.id)
    if (seats?.size === 0) seatsByTenant.delete(seat.tenant)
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
