import type { Command } from 'commander'
import { ConfigError } from '../src/config/problem.ts'
import { printable } from '../src/runtime/text/printable.ts'
import type { CheckReport } from '../src/tools/check/index.ts'
import { type ConfigOptions, configOption } from './config-option.ts'
import { print, remark } from './output.ts'
import { policySource } from './policy-source.ts'

interface CheckOptions extends ConfigOptions {
  against?: string
  json?: boolean
}

export function register(program: Command): void {
  program
    .command('check')
    .description('validate the config, run its acl.tests, and warn of risky or dead rules')
    .addOption(configOption)
    .option('--against <recording>', 'also list what the config would have refused of this recorded traffic')
    .option('--json', 'print the result as JSON')
    .action(check)
}

const asJson = (value: object): string => `${printable(JSON.stringify(value))}\n`

async function tryRecording(report: CheckReport, file: string) {
  const { openRecording } = await import('../src/tools/recording/reader.ts')
  const { tryAgainst } = await import('../src/tools/check/against/index.ts')
  const { formatTrial, trialJson } = await import('../src/tools/check/against/format.ts')
  const recording = await openRecording(file)
  const trial = await tryAgainst(report, recording)
  for (const note of trial.notes) remark(`note: ${note}`)
  return { text: formatTrial(trial), json: trialJson(trial, recording) }
}

async function check(options: CheckOptions): Promise<void> {
  if (options.against !== undefined) (await import('../src/runtime/memory/tight-heap.ts')).keepHeapTight()
  const { checkConfig } = await import('../src/tools/check/index.ts')
  const { errorsJson, formatReport, reportJson } = await import('../src/tools/check/format.ts')
  // What a hook prints as it starts is no part of the result.
  globalThis.console = new console.Console(process.stderr)
  try {
    const report = await checkConfig(policySource(options))
    const trial = options.against === undefined ? undefined : await tryRecording(report, options.against)
    const ok = report.tests.every(({ passed }) => passed) && !trial?.json.refused
    await print(
      options.json
        ? asJson({ ok, ...reportJson(report), against: trial?.json })
        : formatReport(report) + (trial?.text ?? ''),
    )
    // A hook may have left a timer or a socket.
    process.exit(ok ? 0 : 1)
  } catch (error) {
    if (options.json && error instanceof ConfigError) await print(asJson({ ok: false, ...errorsJson(error) }))
    throw error
  }
}
