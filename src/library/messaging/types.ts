import type { MessageProperties, QoS } from '../../wire/protocol.ts'
import type { OrCleared, Routed, TopicOrPattern } from '../routes/types.ts'
import type { GivenParams, Params } from '../typed-topics/pattern-types.ts'
import type { Topic } from '../typed-topics/topic.ts'

export interface PublishOptions {
  /** The default is 1. */
  qos?: QoS
  retain?: boolean
  /** Left out where the broker lacks MQTT 5. */
  properties?: Omit<MessageProperties, 'subscriptionIdentifier' | 'willDelayInterval'>
  /** Whose topic it is; `null` for the broker's own. Required with tenants on, and without effect otherwise. */
  tenant?: string | null
  /** How long it may take in all, such as `30s`. The default is `10s`. */
  timeout?: string
  signal?: AbortSignal
  /** In place of `broker.username` and `broker.password`. */
  credentials?: { username: string; password?: string }
}

export interface StreamOptions<Clears extends boolean = boolean> {
  /** Ends the stream. */
  signal?: AbortSignal
  /** Only this tenant's publishes; `null` for those of clients outside any tenant. The default is all. */
  tenant?: string | null
  /** Also yields the empty payload that clears a retained message, with `data` undefined. */
  clears?: Clears
  /** How much may wait for the reader. The defaults are 10,000 messages and 32 MiB. */
  maxMessages?: number
  maxBytes?: number
}

export interface Stream<Item> extends AsyncIterableIterator<Item> {
  /** How many messages found the buffer full. */
  readonly dropped: number
  /** Ends it, as `break` does. */
  return(): Promise<IteratorResult<Item>>
}

type ParamsOption<Text extends string> =
  Record<never, never> extends Params<Text> ? { params?: GivenParams<Text> } : { params: GivenParams<Text> }

/** What a proxy can do with messages of its own. Hook factories get it as `proxy`. */
export interface Messaging {
  /** Goes straight to the broker, past the hooks, and resolves when that has acknowledged. */
  publish(topic: string, payload: Uint8Array | string, options?: PublishOptions): Promise<void>
  publish<Text extends string, Input>(
    topic: Topic<Text, unknown, Input>,
    message: PublishOptions & NoInfer<ParamsOption<Text> & { data: Input }>,
  ): Promise<void>
  /** The publishes of this proxy's devices that pass, from this call on. */
  stream<const Text extends string, Output = Buffer, Input = unknown, Clears extends boolean = false>(
    topic: TopicOrPattern<Text, Output, Input>,
    options?: StreamOptions<Clears>,
  ): Stream<Routed<Params<Text>, OrCleared<Output, Clears>>>
}
