// `ban`, `bans` and `unban`.
import type { Command } from 'commander'
import type { BanBody, BanPage, BanResult, BanSummary } from '../src/admin/api-types.ts'
import { BAN_KINDS, describeBanned } from '../src/admin/describe-ban.ts'
import { ConfigError } from '../src/config/problem.ts'
import { word } from '../src/observe/events/describe.ts'
import { printable } from '../src/runtime/text/printable.ts'
import { counted, formatAge } from '../src/runtime/text/quantities.ts'
import { type AdminOptions, adminServer, withAdminOptions } from './admin-option.ts'
import { tenantAdvice } from './event-options.ts'
import { type Column, cell, formatTable, printJson, wholeNumber } from './list-output.ts'
import { print, remark } from './output.ts'

interface JsonOptions extends AdminOptions {
  json?: boolean
}

interface BansOptions extends JsonOptions {
  tenant?: string
  search?: string
  limit?: number
}

export function register(program: Command): void {
  const adding = program
    .command('ban')
    .description('refuse each client that fits all the given keys, and disconnect those who are in')
    .option('--client-id <id>', 'its id, without the tenant')
    .option('--username <name>', 'its username')
    .option('--tenant <name>', 'its tenant (default: any)')
    .option('--address <network>', 'its IP address, or a network such as 10.0.0.0/8')
    .option('--for <duration>', 'such as 30m, 1h or 7d (default: until it is lifted)')
    .option('--reason <text>', 'for the list and the logs; the device is not told')
    .option('--json', 'print the ban as JSON')
    // So that `mproxy ban pump-7` is told which option it lacks.
    .allowExcessArguments()
  withAdminOptions(adding).action(ban)

  const listing = program
    .command('bans')
    .description('list the bans, and the blocks that failed logins and flapping have set')
    .option('--tenant <name>', 'only those that name this tenant')
    .option('--search <text>', 'only those with this text in their id, keys or reason')
    .option('--limit <count>', 'at most this many', wholeNumber)
    .option('--json', 'print a JSON array')
  withAdminOptions(listing).action(bans)

  const lifting = program
    .command('unban')
    .description('lift a ban or a block')
    .argument('<id>', 'its id, as "mproxy bans" shows it')
    .option('--json', 'print the lifted ban as JSON')
  withAdminOptions(lifting).action(unban)
}

const say = (text: string): Promise<void> => print(`${printable(text)}\n`)

async function ban(options: BanBody & JsonOptions, { args: [stray] }: Command): Promise<void> {
  const { clientId, username, tenant, address, for: lasts, reason } = options
  if (stray !== undefined) {
    throw new ConfigError({
      message: `say what ${word(stray)} is, with --client-id, --username, --tenant or --address`,
    })
  }
  if ((clientId ?? username ?? tenant ?? address) === undefined) {
    throw new ConfigError({ message: 'say whom to ban, with --client-id, --username, --tenant or --address' })
  }
  const admin = await adminServer(options)
  const body: BanBody = { clientId, username, tenant, address, for: lasts, reason }
  const result = await admin.json<BanResult | null>('POST', 'bans', {}, body)
  if (typeof result?.id !== 'string') throw admin.stranger('no ban')
  if (options.json) return printJson(result)
  const term = lasts === undefined ? 'until it is lifted' : `for ${lasts}`
  await say(`banned ${describeBanned(result)} ${term}, and disconnected ${counted(result.disconnected, 'client')}`)
  await say(`to lift it: mproxy unban ${result.id}`)
  if (result.disconnected > 0) return
  const advice = [clientId, username, tenant].some((key) => key?.includes('*'))
    ? 'in a ban, * is no wildcard'
    : tenantAdvice({ clientId, tenant })
  if (advice) remark(advice)
}

const columnsAt = (now: number): Column<BanSummary>[] => [
  ['ID', ({ id }) => id],
  ['KIND', ({ kind }) => kind],
  ['CLIENT', ({ clientId }) => cell(clientId)],
  ['USERNAME', ({ username }) => cell(username)],
  ['TENANT', ({ tenant }) => cell(tenant)],
  ['ADDRESS', ({ address }) => cell(address)],
  ['ENDS', ({ expiresAt }) => (expiresAt === undefined ? 'never' : `in ${formatAge(expiresAt - now)}`)],
  ['BY', ({ by }) => cell(by)],
  ['REASON', ({ reason }) => reason ?? '-'],
]

async function bans(options: BansOptions): Promise<void> {
  const { tenant, search, limit } = options
  const admin = await adminServer(options)
  const page = await admin.json<BanPage | null>('GET', 'bans', { tenant, search, limit })
  if (!Array.isArray(page?.bans)) throw admin.stranger('no list of bans')
  if (options.json) await printJson(page.bans)
  else if (page.bans.length > 0) await print(formatTable(columnsAt(Date.now()), page.bans))
  if (page.bans.length < page.total) remark(`${page.bans.length} of ${counted(page.total, 'ban')}`)
  else if (page.total === 0 && !options.json) {
    remark((tenant ?? search) === undefined ? 'nobody is banned or blocked' : 'there is no such ban')
  }
}

async function unban(id: string, options: JsonOptions): Promise<void> {
  const { ApiRefusal } = await import('../src/tools/admin-client/client.ts')
  const admin = await adminServer(options)
  try {
    const lifted = await admin.json<BanSummary | null>('DELETE', `bans/${encodeURIComponent(id)}`)
    if (typeof lifted?.id !== 'string') throw admin.stranger('no ban')
    await (options.json ? printJson(lifted) : say(`lifted the ${BAN_KINDS[lifted.kind]} on ${describeBanned(lifted)}`))
  } catch (error) {
    if (!(error instanceof ApiRefusal && error.status === 404)) throw error
    remark(`there is no ban ${word(id)}; it may have ended, and "mproxy bans" lists those in force`)
    process.exitCode = 1
  }
}
