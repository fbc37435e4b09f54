import type { Client } from '../../chain/client.ts'
import type { Awaitable, Message, Verdict } from '../../chain/hook.ts'
import type { Params } from '../typed-topics/pattern-types.ts'
import type { Topic } from '../typed-topics/topic.ts'

export type RoutedPhase = 'authPublish' | 'authDeliver' | 'onPublish' | 'onDeliver'

/** A message on a typed topic, as an `on…` route or a stream gives it. */
export interface Routed<TopicParams, Data> {
  readonly client: Client
  readonly message: Message
  readonly params: TopicParams
  readonly data: Data
}

/** What an `auth…` route gets. Setting `data`, or editing it in place, changes the payload. */
export interface EditableRouted<TopicParams, Output, Input = Output> extends Omit<Routed<TopicParams, Output>, 'data'> {
  get data(): Output
  set data(value: Input)
}

export interface RouteOptions<Clears extends boolean = boolean> {
  /** The route does not match a message with the retain flag. */
  skipRetained?: boolean
  /** Takes the empty payload that clears a retained message too, with `data` undefined. */
  clears?: Clears
}

export type OrCleared<Data, Clears extends boolean> = Clears extends true ? Data | undefined : Data

/** A pattern stands for the topic with a binary payload. */
export type TopicOrPattern<Text extends string, Output, Input> = Topic<Text, Output, Input> | Text

interface AuthMethod<Outer> {
  /** As the chain calls it. */
  (client: Client, message: Message): Awaitable<Verdict>
  /** Adds a route. */
  <const Text extends string, Output = Buffer, Input = Uint8Array | string, Clears extends boolean = false>(
    topic: TopicOrPattern<Text, Output, Input>,
    handler: (routed: EditableRouted<Params<Text> & Outer, OrCleared<Output, Clears>, Input>) => Awaitable<Verdict>,
    options?: RouteOptions<Clears>,
  ): Routes<Outer>
}

interface EventMethod<Outer> {
  /** As the chain calls it. */
  (client: Client, message: Message): unknown
  /** Adds a route. */
  <const Text extends string, Output = Buffer, Input = unknown, Clears extends boolean = false>(
    topic: TopicOrPattern<Text, Output, Input>,
    handler: (routed: Routed<Params<Text> & Outer, OrCleared<Output, Clears>>) => unknown,
    options?: RouteOptions<Clears>,
  ): Routes<Outer>
}

/** A hook that dispatches by topic. `Outer` holds the params of the prefix under which it is to be mounted. */
export interface Routes<Outer = unknown> {
  readonly name?: string
  readonly authPublish: AuthMethod<Outer>
  readonly authDeliver: AuthMethod<Outer>
  readonly onPublish: EventMethod<Outer>
  readonly onDeliver: EventMethod<Outer>
  /** Adds a handler for the messages of a phase that no route matches. */
  fallback<Phase extends RoutedPhase>(
    phase: Phase,
    handler: (routed: Routed<Outer, Buffer>) => Phase extends `auth${string}` ? Awaitable<Verdict> : unknown,
  ): Routes<Outer>
  /** Adds all of `inner`'s routes, present and future, below a prefix. The prefix may have named params. */
  mount<const Prefix extends string, Needed>(
    prefix: Prefix,
    inner: Routes<Needed> & (Params<Prefix> & Outer extends Needed ? unknown : { 'the prefix lacks params': Needed }),
  ): Routes<Outer>
  /** Takes out the routes that were added with this topic, pattern or handler, or the mounts of these routes. */
  // biome-ignore lint/suspicious/noExplicitAny: whatever their params and data
  remove(added: string | Topic<any, any, any> | ((routed: never) => unknown) | Routes<any>): Routes<Outer>
}
