import type { Command } from 'commander'
import type { ClientPage } from '../src/admin/api-types.ts'
import { ConfigError } from '../src/config/problem.ts'
import type { Remote } from '../src/tools/admin-client/client.ts'
import { type AdminOptions, adminServer, withAdminOptions } from './admin-option.ts'
import {
  commaList,
  type EventOptions,
  MOMENT_HELP,
  parseMoment,
  readableLines,
  selectionOf,
  tenantAdvice,
  withEventOptions,
} from './event-options.ts'
import { remark } from './output.ts'

interface TapOptions extends AdminOptions, EventOptions {
  since?: string | number
  follow: boolean
  record?: string
  force?: boolean
  quiet?: boolean
  attribute?: string[]
}

/** A time ago is passed on as it is, since the proxy's clock may differ from this one. */
function parseSince(text: string): string | number {
  const time = parseMoment(text)
  return /^\d+(ms|s|m|h|d)$/.test(text) ? text : Math.max(0, time)
}

export function register(program: Command): void {
  const command = withEventOptions(
    program.command('tap').description('show the traffic of a running proxy, live or from its history'),
  )
    .option('--since <time>', `start in history, at ${MOMENT_HELP}`, parseSince)
    .option('--no-follow', 'stop at the present; without --since, show all of history')
    .option('--record <file>', 'also write a recording')
    .option('--force', 'replace that file if it exists')
    .option('--quiet', 'print no events')
    .option('--attribute <names>', 'client attributes to take, besides those that the policy names', commaList)
  withAdminOptions(command).action(tap)
}

async function adviseOnTenant(admin: Remote, { clientId, tenant }: TapOptions): Promise<void> {
  const advice = tenantAdvice({ clientId, tenant })
  if (!advice) return
  const page = await admin.json<ClientPage | null>('GET', 'clients', { clientId, tenant, limit: 1 })
  if (page?.total === 0) remark(`no such client is connected yet; ${advice}`)
}

async function tap(topic: string | undefined, options: TapOptions): Promise<void> {
  const { follow } = await import('./tap-follow.ts')
  const { record, force, quiet, json, attribute: attributes } = options
  if (record === '-') throw new ConfigError({ message: '--record takes a file; --json prints a recording to stdout' })
  const selection = await selectionOf(topic, options)
  const admin = await adminServer(options)
  const past = { since: options.since, follow: options.follow ? undefined : false }
  if (past.since === undefined && options.follow) await adviseOnTenant(admin, options)
  // A person who watches a fleet does not want a line for each of its clients first.
  const isNarrow = (selection.clientId ?? selection.username) !== undefined || selection.types !== undefined
  const present = record !== undefined || json === true || isNarrow
  const printAs = quiet ? undefined : json ? 'json' : await readableLines(options)
  await follow(
    admin,
    { ...selection, ...past, attributes, present },
    { record, force, follows: options.follow, printAs },
  )
}
