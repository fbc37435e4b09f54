import type { Client } from '../../chain/client.ts'
import type { Hook, Message } from '../../chain/hook.ts'
import type { FoldedLog } from '../../runtime/folded-log.ts'
import { Turn } from '../../runtime/turns.ts'
import { FilterIndex } from '../../topics/filter-index.ts'
import type { Routed } from '../routes/types.ts'
import { isPayloadError } from '../typed-topics/errors.ts'
import type { Topic } from '../typed-topics/topic.ts'
import { onAbort } from './abort.ts'
import type { Stream, StreamOptions } from './types.ts'

type Item = Routed<unknown, unknown>

interface Held {
  client: Client
  message: Message
  size: number
}

export interface StreamHost {
  log: FoldedLog
  observe(hook: Hook | undefined): void
  dropped(): void
}

const BUFFER = { messages: 10_000, bytes: 32 * 2 ** 20 }

function checked(options: StreamOptions) {
  const { signal, tenant, clears = false, maxMessages = BUFFER.messages, maxBytes = BUFFER.bytes, ...others } = options
  const [unknown] = Object.keys(others)
  if (unknown) throw new TypeError(`unknown stream option "${unknown}"`)
  if (tenant != null && typeof tenant !== 'string') throw new TypeError('tenant is not a string or null')
  if (signal !== undefined && !(signal instanceof AbortSignal)) throw new TypeError('signal is not an AbortSignal')
  for (const [name, value] of Object.entries({ maxMessages, maxBytes })) {
    if (!Number.isInteger(value) || value < 1) throw new TypeError(`${name} is not a whole number above 0`)
  }
  return { signal, tenant, clears, maxMessages, maxBytes }
}

/** The chain's message keeps the whole read that it came in alive, and other readers get it too. */
function copyOf({ topic, payload, retain, properties, qos, dup, will, size }: Message): Message {
  const { correlationData, userProperties } = properties
  const own = { ...properties }
  if (correlationData) own.correlationData = Buffer.from(correlationData)
  if (userProperties) own.userProperties = Object.assign(Object.create(null), userProperties)
  return { topic, payload: Buffer.from(payload), retain, properties: own, qos, dup, will, size }
}

/** One call of `proxy.stream`. Payloads are decoded as they are read, which keeps their order under an async schema. */
class Reader implements Stream<Item> {
  dropped = 0
  readonly #topic: Topic
  readonly #options: ReturnType<typeof checked>
  readonly #host: StreamHost
  readonly #items = this.#read()
  /** In order. A set, since taking an array's first costs by its length. */
  readonly #held = new Set<Held>()
  #bytes = 0
  #wake: (() => void) | undefined
  /** Undefined once it takes no more. */
  #leave: (() => void) | undefined
  #ignoreSignal: (() => void) | undefined
  #abandoned = false

  constructor(
    topic: Topic,
    options: StreamOptions,
    host: StreamHost,
    join: (reader: Reader) => (() => void) | undefined,
  ) {
    this.#topic = topic
    this.#options = checked(options)
    this.#host = host
    if (options.signal?.aborted) return
    this.#leave = join(this)
    if (this.#leave) this.#ignoreSignal = onAbort(options.signal, () => this.#abandon())
  }

  offer(client: Client, message: Message): void {
    const { tenant, maxMessages, maxBytes } = this.#options
    if (tenant !== undefined && tenant !== (client.tenant ?? null)) return
    const size = Math.max(message.size, message.payload.length)
    if (this.#held.size >= maxMessages || this.#bytes + size > maxBytes) {
      this.dropped++
      this.#host.dropped()
      return
    }
    this.#held.add({ client, message: copyOf(message), size })
    this.#bytes += size
    this.#wake?.()
  }

  /** What it holds can still be read. */
  end(): void {
    this.#leave?.()
    this.#leave = undefined
    this.#wake?.()
  }

  #abandon(): void {
    this.#abandoned = true
    this.#ignoreSignal?.()
    this.#held.clear()
    this.end()
  }

  async *#read(): AsyncGenerator<Item, undefined> {
    while (this.#leave || this.#held.size > 0) {
      // Promises alone would keep the event loop until the whole backlog is decoded and read.
      const turn = new Turn()
      for (const held of this.#held) {
        this.#held.delete(held)
        this.#bytes -= held.size
        const item = await this.#decode(held)
        if (item && !this.#abandoned) yield item
        if (turn.over) await turn.next()
      }
      if (!this.#leave) break
      await new Promise<void>((resolve) => {
        this.#wake = resolve
      })
    }
    this.#abandon()
  }

  async #decode({ client, message }: Held): Promise<Item | undefined> {
    const topic = this.#topic
    try {
      const isClear = this.#options.clears && message.retain && message.payload.length === 0
      const data = isClear ? undefined : await topic.decode(message.payload)
      return { client, message, params: topic.match(message.topic), data }
    } catch (error) {
      // A device's payload may have made the schema throw, and must not end the stream.
      if (!isPayloadError(error)) {
        const fields = { pattern: topic.pattern, error: String(error).slice(0, 512) }
        this.#host.log.line('error', 'the schema of a stream failed', fields, topic.pattern)
      }
      return undefined
    }
  }

  next(): Promise<IteratorResult<Item>> {
    return this.#items.next()
  }

  return(): Promise<IteratorResult<Item>> {
    this.#abandon()
    return this.#items.return(undefined)
  }

  [Symbol.asyncIterator](): this {
    return this
  }
}

/** The open streams of one proxy. Their hook is in the chain only while there is one. */
export class Streams {
  readonly #host: StreamHost
  readonly #index = new FilterIndex<Reader>()
  readonly #readers = new Set<Reader>()
  #ended = false
  readonly #hook: Hook = {
    onPublish: (client, message) => {
      for (const reader of this.#index.match(message.topic)) reader.offer(client, message)
    },
  }

  constructor(host: StreamHost) {
    this.#host = host
  }

  open(topic: Topic, options: StreamOptions): Stream<Item> {
    return new Reader(topic, options, this.#host, (reader) => (this.#ended ? undefined : this.#join(topic, reader)))
  }

  #join({ filter }: Topic, reader: Reader): () => void {
    const unfile = this.#index.add(filter, reader)
    if (this.#readers.add(reader).size === 1) this.#host.observe(this.#hook)
    return () => {
      unfile()
      this.#readers.delete(reader)
      if (this.#readers.size === 0) this.#host.observe(undefined)
    }
  }

  end(): void {
    this.#ended = true
    for (const reader of this.#readers) reader.end()
  }
}
