import type { Logger } from 'pino'
import type { Hook } from '../chain/hook.ts'
import type { Messaging } from '../chain/messaging.ts'
import type { Config } from '../config/schema/index.ts'
import type { Link } from '../wire/link.ts'

export interface MessagingOptions {
  config: Config
  /** The broker that `dial` reaches. */
  broker: Config['broker']
  log: Logger
  dial(): Promise<Link>
  /** Puts a hook in the chain's last place, or takes it out. */
  observe(hook: Hook | undefined): void
  /** A slow reader of a stream has missed a message. */
  dropped(): void
}

export interface MessagingService {
  messaging: Messaging
  /** All sessions have ended, and hooks are about to close. */
  endStreams(): void
  /** Hooks have closed. Sends what is still queued, within a bound. */
  close(): Promise<void>
}

export function createMessaging(_options: MessagingOptions): MessagingService {
  return { messaging: {}, endStreams() {}, close: async () => {} }
}
