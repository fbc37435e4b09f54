import { type Command, InvalidArgumentError, Option } from 'commander'
import type { ClientPage, ClientSort, ClientSummary } from '../src/admin/api-types.ts'
import { addressOf, clip, versionName, word } from '../src/observe/events/describe.ts'
import { printable } from '../src/runtime/text/printable.ts'
import { counted, formatAge, formatSize } from '../src/runtime/text/quantities.ts'
import { type AdminOptions, adminServer, withAdminOptions } from './admin-option.ts'
import { tenantAdvice, type WhoOptions, withWhoOptions } from './event-options.ts'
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
const LONGEST_CELL = 64
const FILTERS_SHOWN = 3

function wholeNumber(text: string): number {
  if (!/^\d{1,15}$/.test(text)) throw new InvalidArgumentError('Expected a whole number.')
  return Number(text)
}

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

const name = (text: string | undefined): string => (text === undefined ? '-' : clip(word(text), LONGEST_CELL))

function filtersOf({ filters, subscriptionCount }: ClientSummary): string {
  const more = subscriptionCount > FILTERS_SHOWN ? [`and ${subscriptionCount - FILTERS_SHOWN} more`] : []
  return [...filters.slice(0, FILTERS_SHOWN).map(name), ...more].join(' ') || '-'
}

function table(list: ClientSummary[], now: number): string {
  const columns: [string, (client: ClientSummary) => string | number][] = [
    ['CLIENT', ({ id }) => name(id)],
    ['USERNAME', ({ username }) => name(username)],
    ['TENANT', ({ tenant }) => name(tenant)],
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
  const rows = [
    columns.map(([title]) => title),
    ...list.map((client) => columns.map(([, read]) => printable(String(read(client))))),
  ]
  const widths = columns.map((_, at) => rows.reduce((widest, row) => Math.max(widest, row[at]?.length ?? 0), 0))
  const lineOf = (row: string[]): string => row.map((cell, at) => cell.padEnd(widths[at] ?? 0)).join('  ')
  return rows.map((row) => `${lineOf(row).trimEnd()}\n`).join('')
}

async function clients(options: ClientsOptions): Promise<void> {
  const { clientId, username, tenant, search, sort, offset, limit = 'all' } = options
  const admin = await adminServer(options)
  const query = { clientId, username, tenant, search, sort, order: sort && ORDER_OF[sort], offset, limit }
  const page = await admin.json<ClientPage | null>('GET', 'clients', query)
  if (!Array.isArray(page?.clients)) throw admin.stranger('no list of clients')
  if (options.json) await print(`${printable(JSON.stringify(page.clients))}\n`)
  else if (page.clients.length > 0) await print(table(page.clients, Date.now()))
  if (page.clients.length < page.total) remark(`${page.clients.length} of ${counted(page.total, 'client')}`)
  else if (page.total === 0 && !options.json) {
    const isAll = (clientId ?? username ?? tenant ?? search) === undefined
    const nobody = isAll ? 'no client is connected' : 'no such client is connected'
    remark([nobody, tenantAdvice({ clientId: clientId ?? search, tenant })].filter(Boolean).join('; '))
  }
}
