import type { Logger } from 'pino'
import type { Hook } from '../../chain/hook.ts'
import type { Config } from '../../config/schema/index.ts'
import { isThenable } from '../../runtime/eventually.ts'
import { FoldedLog } from '../../runtime/folded-log.ts'
import type { Link } from '../../wire/link.ts'
import { toBytes } from '../typed-topics/payload.ts'
import { asTopic, isTopic, type Topic } from '../typed-topics/topic.ts'
import { forNats } from './nats-outbox.ts'
import { addressing, type Envelope } from './outgoing.ts'
import { aborted, PublishError } from './publish-error.ts'
import { type Outbox, Publishers } from './publishers.ts'
import { Streams } from './streams.ts'
import type { Messaging, PublishOptions, StreamOptions } from './types.ts'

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
  /** Whether a publish is under way. */
  readonly busy: boolean
  /** Resolves when those have their outcome. */
  idle(): Promise<void>
  /** All sessions have ended, and hooks are about to close. */
  endStreams(): void
  /** Hooks have closed. Sends what is still queued, within a bound. */
  close(): Promise<void>
}

type TypedMessage = PublishOptions & { params?: never; data?: unknown }

const FLUSH_MS = 2000

export function createMessaging(options: MessagingOptions): MessagingService {
  const { config, broker, dial } = options
  const destination = { broker, dial, connectTimeout: config.limits.connectTimeout }
  return messagingOver(new Publishers(destination, new FoldedLog(options.log)), options)
}

/** The test kit brings an outbox of its own, which has no connection and no timer. */
export function messagingOver(
  outbox: Outbox,
  options: Omit<MessagingOptions, 'dial'> & Partial<MessagingOptions>,
): MessagingService {
  const { config, broker, observe, dropped } = options
  const log = new FoldedLog(options.log)
  const streams = new Streams({ log, observe, dropped })
  const checked = broker.kind === 'nats' ? forNats(outbox, options.dial) : outbox
  const underWay = new Set<Promise<void>>()
  let address: ReturnType<typeof addressing> | undefined
  let closed = false

  function enqueue(envelope: Envelope, payload: Buffer): Promise<void> {
    if (closed) throw new PublishError('closed', 'the proxy has closed')
    if (envelope.signal?.aborted) throw aborted(envelope.signal)
    return checked.publish(envelope, payload)
  }

  async function send(target: Topic | string, content: unknown, given: PublishOptions | undefined): Promise<void> {
    address ??= addressing(config, broker)
    if (!isTopic(target)) {
      const envelope = address(target, given ?? {})
      const payload = toBytes(content)
      return enqueue(envelope, payload)
    }
    if (given !== undefined || typeof content !== 'object' || content === null || content instanceof Uint8Array) {
      throw new PublishError('bad-option', 'a typed topic takes one object, with params, data and the options')
    }
    const { params, data, ...rest } = content as TypedMessage
    const envelope = address(target.build(params as never), rest)
    const encoded = target.encode(data)
    // No needless await, so that messages are queued in the order of the calls.
    const payload = isThenable(encoded) ? await encoded : encoded
    return enqueue(envelope, payload as Buffer)
  }

  async function publish(target: Topic | string, content: unknown, given?: PublishOptions): Promise<void> {
    const sending = send(target, content, given)
    underWay.add(sending)
    await sending.finally(() => underWay.delete(sending))
  }

  const stream = (topic: Topic | string, given: StreamOptions = {}) => streams.open(asTopic(topic), given)
  const idle = async () => void (await Promise.allSettled(underWay))

  return {
    messaging: { publish, stream } as Messaging,
    get busy() {
      return underWay.size > 0
    },
    idle,
    endStreams: () => streams.end(),
    async close() {
      streams.end()
      await new Promise<void>((resolve) => {
        const timeout = setTimeout(resolve, FLUSH_MS)
        void idle().then(() => resolve(clearTimeout(timeout)))
      })
      closed = true
      await outbox.close()
      log.close()
    },
  }
}
