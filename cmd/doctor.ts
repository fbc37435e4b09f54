import type { Command } from 'commander'
import type { Findings } from '../src/admin/api-types.ts'
import { ConfigError } from '../src/config/problem.ts'
import { printable } from '../src/runtime/text/printable.ts'
import { type AdminOptions, adminServer, withAdminOptions } from './admin-option.ts'
import { configSource } from './config-option.ts'
import { hasColours, print, remark } from './output.ts'

interface DoctorOptions extends AdminOptions {
  clientId?: string
  tenant?: string
  json?: boolean
}

export function register(program: Command): void {
  const command = program
    .command('doctor')
    .description('say which devices misbehave, and what to do about it')
    .argument('[recording]', 'a recording, a directory of them, or - for stdin (default: the running proxy’s history)')
    .option('--client-id <id>', 'only findings about this client; * is a wildcard')
    .option('--tenant <name>', 'only findings in this tenant; * is a wildcard')
    .option('--json', 'print the findings as JSON')
  withAdminOptions(command).action(doctor)
}

async function ofProxy(options: DoctorOptions): Promise<Findings> {
  const { ApiRefusal } = await import('../src/tools/admin-client/client.ts')
  const { clientId, tenant } = options
  const admin = await adminServer(options)
  try {
    const result = await admin.json<Findings | null>('GET', 'findings', { clientId, tenant })
    if (!Array.isArray(result?.findings) || !Array.isArray(result.notes)) throw admin.stranger('no list of findings')
    return result
  } catch (error) {
    if (!(error instanceof ApiRefusal) || ![404, 409].includes(error.status)) throw error
    const cause =
      error.status === 409 ? `${error.message}. Remove that and restart it` : 'this proxy has no doctor. Upgrade it'
    throw new ConfigError({
      message: `${cause}, or examine a recording: mproxy tap --record FILE, then mproxy doctor FILE`,
    })
  }
}

async function ofRecording(path: string, options: DoctorOptions): Promise<Findings> {
  const { openRecording } = await import('../src/tools/recording/reader.ts')
  const { findingsIn } = await import('../src/tools/doctor/recorded.ts')
  const { clientId, tenant, config } = options
  const askRules = config === undefined ? undefined : await rulesIn(options)
  const result = await findingsIn(await openRecording(path), { clientId, tenant, askRules })
  if (!askRules && result.findings.some(({ code }) => code === 'refused-topic')) {
    result.notes.push('add -c FILE to see the rule that came nearest to allowing a refused topic')
  }
  return result
}

async function rulesIn(options: DoctorOptions) {
  const { loadConfig } = await import('../src/config/load.ts')
  const { rulesOf } = await import('../src/observe/findings/ask-rules.ts')
  return rulesOf(loadConfig(configSource(options)))
}

async function doctor(path: string | undefined, options: DoctorOptions): Promise<void> {
  const { formatFindings } = await import('../src/tools/doctor/format.ts')
  const result = await (path === undefined ? ofProxy(options) : ofRecording(path, options))
  if (result.findings.length > 0) process.exitCode = 1
  if (options.json) return print(`${printable(JSON.stringify(result))}\n`)
  await print(formatFindings(result.findings, hasColours()))
  for (const note of result.notes) remark(`note: ${note}`)
}
