import { HTTPException } from 'hono/http-exception'
import { Selection } from '../../observe/events/selection.ts'
import type { DeviceSummary } from '../../observe/events/types.ts'
import type { History } from '../../observe/history/history.ts'
import type { Caller, DeviceSort } from '../api-types.ts'
import { jsonList } from '../json-list.ts'
import { type Paging, searchFor, selectPage } from '../paging.ts'
import type { ViewSources } from './scope.ts'
import { withoutPayloads } from './without-payloads.ts'

export interface DeviceQuery extends Paging {
  clientId?: string | undefined
  username?: string | undefined
  tenant?: string | undefined
  search?: string | undefined
  connected?: boolean | undefined
  sort: DeviceSort
}

export const DEVICE_SORT_KEYS: Record<DeviceSort, (device: DeviceSummary) => string | number> = {
  firstSeen: ({ firstSeen }) => firstSeen,
  lastSeen: ({ lastSeen }) => lastSeen,
  id: ({ id }) => id,
  username: ({ username }) => username ?? '',
  tenant: ({ tenant }) => tenant ?? '',
  address: ({ address }) => address,
  connections: ({ connections }) => connections,
  failedLogins: ({ failedLogins }) => failedLogins,
  messages: ({ messages }) => messages.up + messages.down,
  bytes: ({ bytes }) => bytes.up + bytes.down,
  refusals: ({ refusals }) => refusals,
}

export function requireHistory({ history }: ViewSources): History {
  if (!history) throw new HTTPException(409, { message: 'this proxy keeps no history; its config has history: false' })
  return history
}

export function devicesView(caller: Caller, sources: ViewSources) {
  const shown = (device: DeviceSummary): DeviceSummary =>
    caller.role === 'operator'
      ? device
      : { ...device, lastClose: device.lastClose && withoutPayloads(device.lastClose, sources.hooks) }

  async function* pieces(history: History, query: DeviceQuery): AsyncGenerator<string> {
    const selection = new Selection(query)
    const isFound = searchFor(query.search)
    const fits = (device: DeviceSummary): boolean =>
      device.connected === (query.connected ?? device.connected) &&
      selection.takesClient(device) &&
      isFound(device.id, device.username, device.tenant, device.address)
    const { total, page } = await selectPage(history.devices(caller.tenant), fits, DEVICE_SORT_KEYS[query.sort], query)
    yield* jsonList({ total, offset: query.offset }, 'devices', page, shown)
  }

  return {
    /** A DevicePage as pieces of JSON. */
    list: (query: DeviceQuery) => pieces(requireHistory(sources), query),
  }
}
