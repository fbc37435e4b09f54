import type { Command } from 'commander'
import type { ClientPage } from '../src/admin/api-types.ts'
import { ConfigError } from '../src/config/problem.ts'
import type { Remote } from '../src/tools/admin-client/client.ts'
import { type AdminOptions, adminServer, withAdminOptions } from './admin-option.ts'
import {
  commaList,
  type EventOptions,
  readableLines,
  selectionOf,
  tenantAdvice,
  withEventOptions,
} from './event-options.ts'
import { remark } from './output.ts'

interface TapOptions extends AdminOptions, EventOptions {
  record?: string
  force?: boolean
  quiet?: boolean
  attribute?: string[]
}

export function register(program: Command): void {
  const command = withEventOptions(program.command('tap').description('show the live traffic of a running proxy'))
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
  await adviseOnTenant(admin, options)
  // A person who watches a fleet does not want a line for each of its clients first.
  const isNarrow = (selection.clientId ?? selection.username) !== undefined || selection.types !== undefined
  const present = record !== undefined || json === true || isNarrow
  const printAs = quiet ? undefined : json ? 'json' : await readableLines(options)
  await follow(admin, { ...selection, attributes, present }, { record, force, printAs })
}
