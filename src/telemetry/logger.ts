import { type Logger, pino } from 'pino'
import type { Config } from '../config/schema/index.ts'
import { printable } from '../text/printable.ts'
import { type Output, standardOutput } from './output.ts'
import { prettyLine } from './pretty.ts'

export interface Logging {
  /** Setting its `level` also sets that of its children. */
  log: Logger
  /** How many lines stdout did not take, in all. */
  dropped(): number
  flush(): Promise<void>
}

/** For a hook that logs the whole client. */
const SECRETS = ['password', 'client.password', 'client.upstream.password', 'client.headers']

export function createLogger({ level, format }: Config['log'], output: Output = standardOutput()): Logging {
  const terminal = process.stdout.isTTY === true
  const pretty = format ? format === 'pretty' : terminal
  const coloured = terminal && process.stdout.hasColors()
  let dropped = 0
  let reported = 0

  function reportDrops(): void {
    const lines = dropped - reported
    reported = dropped
    log.error({ lines }, 'log lines were dropped while stdout took none')
  }

  function write(json: string): void {
    // JSON escapes only the C0 controls; C1 controls and bidi overrides would reach whoever tails the log.
    const line = pretty ? prettyLine(json, coloured) : printable(json.trimEnd())
    if (output.write(`${line}\n`)) return
    dropped++
    output.onceClear.add(reportDrops)
  }

  const log = pino({ level, base: null, redact: SECRETS }, { write })
  return {
    log,
    dropped: () => dropped,
    async flush() {
      await output.flush()
      output.onceClear.delete(reportDrops)
    },
  }
}
