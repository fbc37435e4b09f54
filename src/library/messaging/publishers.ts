import type { FoldedLog } from '../../runtime/folded-log.ts'
import { Connector, type Destination } from './connector.ts'
import type { Envelope } from './outgoing.ts'
import { PublishError } from './publish-error.ts'
import { Publisher } from './publisher.ts'

/** Where the messages of `proxy.publish` go. */
export interface Outbox {
  publish(envelope: Envelope, payload: Buffer): Promise<void>
  close(): Promise<void>
}

const MOST_CONNECTIONS = 16

/** A publisher for each set of credentials. */
export class Publishers implements Outbox {
  readonly #destination: Destination
  readonly #log: FoldedLog
  readonly #byLogin = new Map<string, Publisher>()

  constructor(destination: Destination, log: FoldedLog) {
    this.#destination = destination
    this.#log = log
  }

  publish(envelope: Envelope, payload: Buffer): Promise<void> {
    const key = JSON.stringify(envelope.login)
    let publisher = this.#byLogin.get(key)
    if (!publisher) {
      if (this.#byLogin.size >= MOST_CONNECTIONS) this.#makeRoom()
      publisher = new Publisher(new Connector(this.#destination, envelope.login), this.#log)
      this.#byLogin.set(key, publisher)
    }
    return publisher.publish(envelope, payload)
  }

  #makeRoom(): void {
    for (const [key, publisher] of this.#byLogin) {
      if (!publisher.idle) continue
      this.#byLogin.delete(key)
      void publisher.close()
      return
    }
    throw new PublishError('queue-full', `${MOST_CONNECTIONS} other credentials are in use`)
  }

  async close(): Promise<void> {
    await Promise.all([...this.#byLogin.values()].map((publisher) => publisher.close()))
    this.#log.close()
  }
}
