import { basename } from 'node:path'
import type { Logger } from 'pino'
import type { Denial } from '../../chain/refusal.ts'
import { causeOf } from '../../config/files.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import { ConfigError } from '../../config/problem.ts'
import type { AuditConfig } from '../../config/schema/audit.ts'
import { withoutTokens } from '../../runtime/text/credentials.ts'
import { printable } from '../../runtime/text/printable.ts'
import { forEachInTurns } from '../../runtime/turns.ts'
import type { SessionView } from '../../session/context.ts'
import type { Ending } from '../../session/ending.ts'
import { clientFields, clipped } from '../client-fields.ts'
import type { Counts } from '../counts.ts'
import { standardOutput } from '../log/output.ts'
import { type Account, addUsage, type Usage } from '../usage.ts'
import { FileSink } from './file-sink.ts'
import { FloodGuard } from './flood-guard.ts'
import { RotatingFile } from './rotating-file.ts'
import { AUDIT_VERSION, type AuditType, type AuditWriter, type Sink } from './types.ts'

/** What devices can cause in any number. The other lines have room of their own in the queue. */
const OF_DEVICES: readonly AuditType[] = ['login', 'login-failed', 'logout', 'denied']

export interface AuditSources {
  log: Logger
  usage: Usage
  counts: Pick<Counts, 'audit'>
}

const STDOUT: Sink = {
  append: (line) => standardOutput().write(line),
  written: () => standardOutput().flush(),
  flush: () => standardOutput().flush(),
  close: async () => 0,
}

const safeText = (_key: string, value: unknown): unknown =>
  typeof value === 'string' ? withoutTokens(clipped(value)) : value

/** Who got in, who did not, what was refused, what operators did, and what each tenant used. */
export class AuditLog implements AuditWriter {
  readonly #sources: AuditSources
  readonly #file: RotatingFile | undefined
  readonly #sink: Sink
  readonly #failedLogins = new FloodGuard((fields) => this.write('login-failed', fields))
  readonly #denials = new FloodGuard((fields) => this.write('denied', fields))
  /** Under `denyAction: disconnect`, the reason for the refusal is also the reason for the logout. */
  readonly #refusedForPayload = new WeakSet<SessionView>()
  /** The lines that were dropped since the last that was taken, and since when. */
  #gap: { missed: number; since: number } | undefined
  #interval = 0
  #timer: NodeJS.Timeout | undefined
  #reporting: Promise<unknown> | undefined

  /** Throws a ConfigError where the file cannot be written. */
  static async open(config: AuditConfig, { locate }: LoadedConfig, sources: AuditSources): Promise<AuditLog> {
    // The loader has made every path absolute, "-" too.
    const file = basename(config.file) === '-' ? undefined : new RotatingFile(config.file, config.maxSize)
    await file?.open().catch((error: NodeJS.ErrnoException) => {
      // A full disk, or a pipe without a reader, is no reason to keep the devices out.
      if (error.code === 'ENOSPC' || error.code === 'ENXIO') return
      throw new ConfigError({
        place: locate(['audit', 'file']),
        message: `cannot write the audit log: ${causeOf(error)}`,
      })
    })
    const audit = new AuditLog(file, sources)
    audit.configure(config)
    return audit
  }

  constructor(file: RotatingFile | undefined, sources: AuditSources) {
    const { log, usage, counts } = sources
    this.#sources = sources
    this.#file = file
    usage.onRetire = (account) => this.#writeUsage(account)
    this.#sink = !file
      ? STDOUT
      : new FileSink(file, {
          failing(error) {
            counts.audit.failing = true
            log.error({ reason: causeOf(error) }, 'cannot write the audit log')
          },
          caughtUp: () => {
            if (counts.audit.failing) log.info({ missed: this.#gap?.missed ?? 0 }, 'the audit log is written again')
            counts.audit.failing = false
            this.#markGap()
          },
        })
  }

  configure({ maxSize, usage }: AuditConfig): void {
    if (this.#file) this.#file.maxSize = maxSize
    if (usage === this.#interval) return
    this.#interval = usage
    clearInterval(this.#timer)
    this.#timer = setInterval(() => {
      this.#reporting ??= this.#reportUsage().finally(() => {
        this.#reporting = undefined
      })
    }, usage).unref()
  }

  write(type: AuditType, fields: object): boolean {
    const essential = !OF_DEVICES.includes(type)
    // A queue that is at its bound would otherwise take a gap line for each small piece of room.
    if (!this.#file) this.#markGap()
    if ((essential || !this.#gap) && this.#append(type, fields, essential)) return true
    // A tenant's counts are not lost with their line: the next one has them.
    if (type === 'usage') return false
    this.#gap ??= { missed: 0, since: Date.now() }
    this.#gap.missed++
    this.#sources.counts.audit.dropped++
    return false
  }

  written(): Promise<void> {
    return this.#sink.written()
  }

  #append(type: AuditType, fields: object, essential: boolean): boolean {
    const head = { time: Date.now(), type, version: AUDIT_VERSION }
    return this.#sink.append(`${printable(JSON.stringify({ ...head, ...fields, ...head }, safeText))}\n`, essential)
  }

  #markGap(): void {
    if (this.#gap && this.#append('gap', this.#gap, true)) this.#gap = undefined
  }

  opened({ client, peer }: SessionView): void {
    this.write('login', { ...clientFields(client), listener: peer.listener })
  }

  denied(session: SessionView, { action, topic, by, rule, code, reason, detail, shadow }: Denial): void {
    if (shadow) return
    const { client } = session
    if (code === 'bad-payload') this.#refusedForPayload.add(session)
    // What is wrong with a payload is told by quoting it.
    const why = code === 'bad-payload' ? { by, rule, code } : { by, rule, code, reason, detail }
    if (action === 'connect') this.#failedLogins.line(client.peer.address, () => ({ ...clientFields(client), ...why }))
    else {
      const source = `${client.tenant}:${clipped(client.id)}`
      this.#denials.line(source, () => ({ ...clientFields(client), action, topic, ...why }))
    }
  }

  ended(session: SessionView, { cause, reason }: Ending): void {
    const mayQuotePayload = cause === 'refused' && this.#refusedForPayload.has(session)
    this.write('logout', { ...clientFields(session.client), cause, reason: mayQuotePayload ? undefined : reason })
  }

  /** Returns whether every tenant's line was taken. */
  async #reportUsage(): Promise<boolean> {
    let complete = true
    let wrote = false
    await forEachInTurns(this.#sources.usage.accounts(), (account) => {
      const before = account.reported
      if (!this.#writeUsage(account)) complete = false
      wrote ||= account.reported !== before
    })
    if (wrote) await this.#sink.flush()
    return complete
  }

  #writeUsage(account: Account): boolean {
    const total = account.read()
    const counts = addUsage(total, account.reported, -1)
    const { tenant, connections } = total
    if (connections + counts.messages.up + counts.messages.down + counts.refusals === 0) return true
    if (!this.write('usage', { tenant, connections, ...counts })) return false
    account.reported = total
    return true
  }

  /** All sessions have ended. */
  async close(): Promise<void> {
    clearInterval(this.#timer)
    await this.#reporting
    this.#failedLogins.flush()
    this.#denials.flush()
    // The queue holds the lines of about half of all the tenants that there can be.
    let complete = false
    for (let round = 0; round < 4 && !complete; round++) complete = await this.#reportUsage()
    await this.#sink.flush()
    const lines = (await this.#sink.close()) + (this.#gap?.missed ?? 0)
    if (lines > 0 || !complete) this.#sources.log.error({ lines }, 'the audit log lacks its last lines')
  }
}
