// The proxy as one caller may see and change it. Handlers get this and never the sources, so none can forget a limit.
// Whatever is added here limits itself to `caller.tenant`, and gives a viewer no payload.
import type { Caller } from '../api-types.ts'
import { bansView } from './bans.ts'
import { clientsView } from './clients.ts'
import { devicesView } from './devices.ts'
import { explainView } from './explain.ts'
import { findingsView } from './findings.ts'
import { publishView } from './publish.ts'
import type { ViewSources } from './scope.ts'
import { statusView } from './status.ts'
import { tapView } from './tap.ts'
import { tenantsView } from './tenants.ts'

export type { ViewSources }

export const viewFor = (caller: Caller, sources: ViewSources) => ({
  status: statusView(caller, sources),
  clients: clientsView(caller, sources),
  devices: devicesView(caller, sources),
  tenants: tenantsView(caller, sources),
  bans: bansView(caller, sources),
  publish: publishView(caller, sources),
  explain: explainView(caller, sources),
  findings: findingsView(caller, sources),
  tap: tapView(caller, sources),
})

export type View = ReturnType<typeof viewFor>
