import type { Command } from 'commander'
import type { KickResult } from '../src/admin/api-types.ts'
import { ConfigError } from '../src/config/problem.ts'
import { addressOf, word } from '../src/observe/events/describe.ts'
import { printable } from '../src/runtime/text/printable.ts'
import { type AdminOptions, adminServer, withAdminOptions } from './admin-option.ts'
import { tenantAdvice } from './event-options.ts'
import { printJson } from './list-output.ts'
import { print, remark } from './output.ts'

interface KickOptions extends AdminOptions {
  tenant?: string
  reason?: string
  json?: boolean
}

export function register(program: Command): void {
  const command = program
    .command('kick')
    .description('disconnect a client')
    .argument('<client-id>', 'its id, without the tenant')
    .option('--tenant <name>', 'its tenant; needed where several have a client with this id')
    .option('--reason <text>', 'what the log, the hooks and an MQTT 5 device are told')
    .option('--json', 'print the kicked clients as a JSON array')
  withAdminOptions(command).action(kick)
}

async function kick(clientId: string, options: KickOptions): Promise<void> {
  const { ApiRefusal } = await import('../src/tools/admin-client/client.ts')
  const { tenant, reason } = options
  const admin = await adminServer(options)
  try {
    const result = await admin.json<KickResult | null>('POST', 'kick', {}, { clientId, tenant, reason })
    if (!Array.isArray(result?.kicked)) throw admin.stranger('no list of clients')
    if (options.json) return await printJson(result.kicked)
    for (const client of result.kicked) {
      const of = client.tenant === undefined ? '' : ` of the tenant ${word(client.tenant)}`
      await print(`${printable(`kicked ${word(client.id)}${of}, at ${addressOf(client)}`)}\n`)
    }
  } catch (error) {
    const status = error instanceof ApiRefusal && error.status
    if (status === 409) throw new ConfigError({ message: `${(error as Error).message} with --tenant` })
    if (status !== 404) throw error
    remark([(error as Error).message, tenantAdvice({ clientId, tenant }, '')].filter(Boolean).join('; '))
    process.exitCode = 1
  }
}
