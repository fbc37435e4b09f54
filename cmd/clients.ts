import { type Command, Option } from 'commander'
import type { ClientPage, ClientSort, ClientSummary } from '../src/admin/api-types.ts'
import { addressOf, versionName } from '../src/observe/events/describe.ts'
import { counted, formatAge, formatSize } from '../src/runtime/text/quantities.ts'
import { type AdminOptions, adminServer, withAdminOptions } from './admin-option.ts'
import { tenantAdvice, type WhoOptions, withWhoOptions } from './event-options.ts'
import { type Column, cell, formatTable, printJson, wholeNumber } from './list-output.ts'
import { print, remark } from './output.ts'

interface ClientsOptions extends AdminOptions, WhoOptions {
  search?: string
  sort?: ClientSort
  limit?: number
  offset?: number
  json?: boolean
}

/** Names go up, and amounts down. */
const ORDER_OF: Record<ClientSort, 'asc' | 'desc'> = {
  id: 'asc',
  username: 'asc',
  tenant: 'asc',
  address: 'asc',
  connectedAt: 'desc',
  lastActivity: 'desc',
  subscriptions: 'desc',
  messages: 'desc',
  bytes: 'desc',
  refusals: 'desc',
}
const FILTERS_SHOWN = 3

export function register(program: Command): void {
  const command = withWhoOptions(program.command('clients').description('list the connected clients'))
    .option('--search <text>', 'only those with this text in their id, username, tenant or address')
    .addOption(
      new Option('--sort <key>', 'names go up, and amounts down (default: the oldest first)').choices(
        Object.keys(ORDER_OF),
      ),
    )
    .option('--limit <count>', 'at most this many', wholeNumber)
    .option('--offset <count>', 'leave out the first so many', wholeNumber)
    .option('--json', 'print a JSON array')
  withAdminOptions(command).action(clients)
}

function filtersOf({ filters, subscriptionCount }: ClientSummary): string {
  const more = subscriptionCount > FILTERS_SHOWN ? [`and ${subscriptionCount - FILTERS_SHOWN} more`] : []
  return [...filters.slice(0, FILTERS_SHOWN).map(cell), ...more].join(' ') || '-'
}

function table(list: ClientSummary[], now: number): string {
  const columns: Column<ClientSummary>[] = [
    ['CLIENT', ({ id }) => cell(id)],
    ['USERNAME', ({ username }) => cell(username)],
    ['TENANT', ({ tenant }) => cell(tenant)],
    ['ADDRESS', addressOf],
    ['MQTT', ({ version }) => versionName(version)],
    ['AGE', ({ state, connectedAt }) => (state === 'connected' ? formatAge(now - connectedAt) : state)],
    ['IDLE', ({ lastActivity }) => formatAge(now - lastActivity)],
    ['SENT', ({ messages }) => messages.up],
    ['RECEIVED', ({ messages }) => messages.down],
    ['BYTES', ({ bytes }) => formatSize(bytes.up + bytes.down)],
    ['REFUSED', ({ refusals }) => refusals],
    ['SUBSCRIPTIONS', filtersOf],
  ]
  return formatTable(columns, list)
}

async function clients(options: ClientsOptions): Promise<void> {
  const { clientId, username, tenant, search, sort, offset, limit = 'all' } = options
  const admin = await adminServer(options)
  const query = { clientId, username, tenant, search, sort, order: sort && ORDER_OF[sort], offset, limit }
  const page = await admin.json<ClientPage | null>('GET', 'clients', query)
  if (!Array.isArray(page?.clients)) throw admin.stranger('no list of clients')
  if (options.json) await printJson(page.clients)
  else if (page.clients.length > 0) await print(table(page.clients, Date.now()))
  if (page.clients.length < page.total) remark(`${page.clients.length} of ${counted(page.total, 'client')}`)
  else if (page.total === 0 && !options.json) {
    const isAll = (clientId ?? username ?? tenant ?? search) === undefined
    const nobody = isAll ? 'no client is connected' : 'no such client is connected'
    remark([nobody, tenantAdvice({ clientId: clientId ?? search, tenant })].filter(Boolean).join('; '))
  }
}
