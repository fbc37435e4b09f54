import type { Logger } from 'pino'

/** A service that fails now and then is warned of no more often than this, in milliseconds. */
const QUIET_TIME = 10_000

/** Says when the service stops answering and when it is back, however many requests fail in between. */
export class OutageLog {
  readonly #log: Logger
  #failures = 0
  #warned = false
  #quietUntil = 0

  constructor(log: Logger) {
    this.#log = log
  }

  failed(cause: string): void {
    this.#failures++
    if (this.#warned || performance.now() < this.#quietUntil) return
    this.#warned = true
    this.#quietUntil = performance.now() + QUIET_TIME
    this.#log.warn({ error: cause }, 'acl.http is unavailable')
  }

  answered(): void {
    if (!this.#warned) return
    this.#log.info({ failures: this.#failures }, 'acl.http answers again')
    this.#warned = false
    this.#failures = 0
  }
}
