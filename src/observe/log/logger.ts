import { type Logger, type LoggerOptions, pino } from 'pino'
import type { Config } from '../../config/schema/index.ts'
import { printable } from '../../runtime/text/printable.ts'
import { loggable, loggableFields } from './log-fields.ts'
import { type Output, standardOutput } from './output.ts'
import { prettyLine } from './pretty.ts'

export interface Logging {
  /** Setting its `level` also sets that of its children. */
  log: Logger
  /** How many lines stdout did not take, in all. */
  dropped(): number
  flush(): Promise<void>
}

/** A logger that hands `write` lines of JSON. It is safe for whatever a hook gives it, and so are its children. */
export function safeLogger(options: Pick<LoggerOptions, 'level' | 'timestamp'>, write: (json: string) => void): Logger {
  // Not pino's `redact`, which throws on an object with private fields, such as a client.
  const formatters = { log: loggableFields }
  const serializers = { msg: loggable, err: (copied: unknown) => copied }
  const log: Logger = pino({ ...options, base: null, formatters, serializers }, { write })
  // No formatter sees a child's bindings. Children inherit these two methods.
  const { child, setBindings } = log
  return Object.assign(log, {
    child(this: Logger, bindings: object, childOptions?: object) {
      return Reflect.apply(child, this, [bindings && loggableFields(bindings), childOptions])
    },
    setBindings(this: Logger, bindings: object) {
      setBindings.call(this, loggableFields(bindings))
    },
  })
}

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

  const log = safeLogger({ level }, write)
  return {
    log,
    dropped: () => dropped,
    async flush() {
      await output.flush()
      output.onceClear.delete(reportDrops)
    },
  }
}
