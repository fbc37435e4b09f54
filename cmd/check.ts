import type { Command } from 'commander'
import { ConfigError } from '../src/config/problem.ts'
import { printable } from '../src/text/printable.ts'
import { type ConfigOptions, configOption } from './config-option.ts'
import { policySource } from './policy-source.ts'

interface CheckOptions extends ConfigOptions {
  json?: boolean
}

export function register(program: Command): void {
  program
    .command('check')
    .description('validate the config, run its acl.tests, and warn of risky or dead rules')
    .addOption(configOption)
    .option('--json', 'print the result as JSON')
    .action(check)
}

const asJson = (value: object): string => `${printable(JSON.stringify(value))}\n`
const print = (text: string) => new Promise((resolve) => process.stdout.write(text, resolve))

async function check(options: CheckOptions): Promise<void> {
  const { checkConfig } = await import('../src/policy/check/index.ts')
  const { errorsJson, formatReport, reportJson } = await import('../src/policy/check/format.ts')
  // What a hook prints as it starts is no part of the result.
  globalThis.console = new console.Console(process.stderr)
  try {
    const report = await checkConfig(policySource(options))
    const ok = report.tests.every(({ passed }) => passed)
    await print(options.json ? asJson({ ok, ...reportJson(report) }) : formatReport(report))
    // A hook may have left a timer or a socket.
    process.exit(ok ? 0 : 1)
  } catch (error) {
    if (options.json && error instanceof ConfigError) await print(asJson({ ok: false, ...errorsJson(error) }))
    throw error
  }
}
