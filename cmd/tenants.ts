import { type Command, Option } from 'commander'
import type { TenantPage, TenantSort, TenantSummary } from '../src/admin/api-types.ts'
import { counted, formatSize } from '../src/runtime/text/quantities.ts'
import { type AdminOptions, adminServer, withAdminOptions } from './admin-option.ts'
import { type Column, cell, formatTable, printJson, wholeNumber } from './list-output.ts'
import { print, remark } from './output.ts'

interface TenantsOptions extends AdminOptions {
  tenant?: string
  search?: string
  sort?: TenantSort
  limit?: number
  json?: boolean
}

const SORTS: TenantSort[] = ['tenant', 'connections', 'messages', 'bytes', 'refusals']

const COLUMNS: Column<TenantSummary>[] = [
  ['TENANT', ({ tenant }) => cell(tenant)],
  ['PLAN', ({ plan }) => cell(plan)],
  [
    'CONNECTIONS',
    ({ connections, limits }) => (limits.connections ? `${connections} of ${limits.connections}` : connections),
  ],
  ['SENT', ({ messages }) => messages.up],
  ['RECEIVED', ({ messages }) => messages.down],
  ['BYTES SENT', ({ bytes }) => formatSize(bytes.up)],
  ['BYTES RECEIVED', ({ bytes }) => formatSize(bytes.down)],
  ['REFUSED', ({ refusals }) => refusals],
]

export function register(program: Command): void {
  const command = program
    .command('tenants')
    .description('list the tenants, with their plans and their usage since the start')
    .option('--tenant <name>', 'only this tenant')
    .option('--search <text>', 'only those with this text in their name')
    .addOption(new Option('--sort <key>', 'names go up, and amounts down (default: tenant)').choices(SORTS))
    .option('--limit <count>', 'at most this many', wholeNumber)
    .option('--json', 'print a JSON array')
  withAdminOptions(command).action(tenants)
}

async function tenants(options: TenantsOptions): Promise<void> {
  const { tenant, search, sort = 'tenant', limit } = options
  const admin = await adminServer(options)
  const query = { tenant, search, sort, order: sort === 'tenant' ? 'asc' : 'desc', limit }
  const page = await admin.json<TenantPage | null>('GET', 'tenants', query)
  if (!Array.isArray(page?.tenants)) throw admin.stranger('no list of tenants')
  if (options.json) await printJson(page.tenants)
  else if (page.tenants.length > 0) await print(formatTable(COLUMNS, page.tenants))
  if (page.tenants.length < page.total) remark(`${page.tenants.length} of ${counted(page.total, 'tenant')}`)
  else if (page.total === 0 && !options.json) {
    remark(`no ${(tenant ?? search) === undefined ? '' : 'such '}tenant has had a client since the proxy started`)
  }
}
