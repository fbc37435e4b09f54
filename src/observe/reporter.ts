import type { Level, Logger } from 'pino'
import type { ChainMonitor } from '../chain/chain.ts'
import type { ClientRecord } from '../chain/client-record.ts'
import type { Phase } from '../chain/hook.ts'
import { type Denial, isRefusal } from '../chain/refusal.ts'
import { FoldedLog } from '../runtime/folded-log.ts'
import type { SessionView } from '../session/context.ts'
import type { EndCause, Ending } from '../session/ending.ts'
import { clientFields, clipped } from './client-fields.ts'
import type { Counts } from './counts.ts'

/** A refusal or a failed dial has had its own line by the time that it ends a connection. */
const LEVEL_OF: Record<EndCause, Level> = {
  client: 'debug',
  lost: 'debug',
  broker: 'debug',
  refused: 'debug',
  shutdown: 'debug',
  unavailable: 'warn',
  superseded: 'info',
  timeout: 'info',
  kicked: 'info',
  expired: 'info',
  protocol: 'warn',
  internal: 'error',
}

/** "fetch failed" says nothing without the code of its cause. */
function messageOf({ message, cause }: Error): string {
  const code = (cause as NodeJS.ErrnoException | undefined)?.code
  return typeof code === 'string' ? `${message} (${code})` : String(message)
}

/** Not the error's other properties: an HTTP client's errors hold the request, with its credentials. */
function describe(error: unknown): { error: string | undefined; stack?: string | undefined } {
  try {
    if (isRefusal(error)) return { error: 'deny() was thrown; return it instead' }
    return error instanceof Error
      ? { error: clipped(messageOf(error)), stack: error.stack?.slice(0, 4096) }
      : { error: clipped(String(error)) }
  } catch {
    return { error: 'a value that cannot be shown' }
  }
}

/** Turns what happens in sessions and hooks into counts and log lines. */
export class Reporter implements ChainMonitor {
  readonly #counts: Counts
  readonly #log: Logger
  readonly #folded: FoldedLog

  constructor(counts: Counts, log: Logger) {
    this.#counts = counts
    this.#log = log
    this.#folded = new FoldedLog(log)
  }

  opened({ client }: SessionView): void {
    this.#counts.connections++
    this.#counts.connectionsTotal++
    if (this.#log.isLevelEnabled('debug'))
      this.#log.debug({ ...clientFields(client), version: client.version }, 'connection opened')
  }

  denied({ client }: SessionView, { action, topic, by, rule, code, reason, detail, shadow }: Denial): void {
    this.#counts[shadow ? 'shadowDenied' : 'denied'].at(action, by).count++
    if (!this.#log.isLevelEnabled('warn')) return
    const fields = {
      action,
      topic: clipped(topic),
      ...clientFields(client),
      by,
      rule,
      code,
      reason: clipped(reason),
      detail: clipped(detail),
    }
    const source = `${client.tenant ?? ''}:${clipped(client.id)}`
    // An outage of acl.http is logged once by the ACL, and not for each packet.
    const level = by === 'acl' && code === 'unavailable' ? 'debug' : shadow ? 'info' : 'warn'
    if (shadow) this.#folded.line(level, 'would deny', { ...fields, shadow }, source)
    else this.#folded.line(level, 'denied', fields, source)
  }

  retrying({ action, by }: Denial): void {
    this.#counts.retries.at(action, by).count++
  }

  dropped({ client }: SessionView, messages: number, { reason }: Ending): void {
    this.#counts.droppedMessages += messages
    this.#folded.line(
      'warn',
      'messages dropped',
      { messages, ...clientFields(client), reason: clipped(reason) },
      client.id,
    )
  }

  dialFailed({ peer }: SessionView, error: unknown): void {
    this.#counts.dialFailures++
    this.#folded.line('error', 'cannot reach the broker', { listener: peer.listener, error: describe(error).error })
  }

  ended(session: SessionView, { cause, reason, error }: Ending, wasOpen: boolean): void {
    if (wasOpen) this.#counts.connections--
    const isProbe = session.device.bytes === 0
    if (!isProbe) this.#counts.endings[cause]++
    const level = isProbe ? 'debug' : LEVEL_OF[cause]
    if (!this.#log.isLevelEnabled(level)) return
    const { address, listener } = session.peer
    const failure = error === undefined ? undefined : describe(error)
    const details = cause === 'internal' ? failure : { error: failure?.error }
    const fields = {
      ...clientFields(session.identified ? session.client : undefined),
      address,
      listener,
      cause,
      reason: clipped(reason),
      ...details,
    }
    if (level === 'debug') this.#log.debug(fields, 'connection closed')
    else this.#folded.line(level, 'connection closed', fields, `${cause} ${address}`)
  }

  fault(hook: string, phase: Phase, error: unknown, client: ClientRecord | undefined): void {
    this.#counts.hookFaults.at(hook, phase).count++
    this.#folded.line(
      'error',
      'hook fault',
      { hook, phase, ...clientFields(client), ...describe(error) },
      `${hook} ${phase}`,
    )
  }

  waited(hook: string, phase: Phase, milliseconds: number): void {
    this.#counts.hookWaits.at(hook, phase).add(milliseconds / 1000)
  }

  close(): void {
    this.#folded.close()
  }
}
