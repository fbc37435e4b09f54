import { Pattern } from './pattern.ts'
import type { Built, GivenParams, Params } from './pattern-types.ts'
import { formatOf, type InputOf, type OutputOf, type PayloadKind } from './payload.ts'

/** A family of topics, and what their payloads hold. `Output` is what is read from one, and `Input` what is written. */
export interface Topic<Text extends string = string, Output = unknown, Input = Output> {
  readonly pattern: Text
  /** What to subscribe to. */
  readonly filter: string
  readonly payload: PayloadKind
  /** Undefined for a name outside the family. */
  match(name: string): Params<Text> | undefined
  /** Throws a TopicError for a value that would change the topic's shape. */
  build<const Given extends GivenParams<Text>>(
    ...params: Record<never, never> extends Params<Text> ? [params?: Given] : [params: Given]
  ): Built<Text, Given>
  /** A promise only where the schema or the codec is async. Fails with a PayloadError. */
  decode(payload: Buffer): Output | Promise<Output>
  /** As `decode`. */
  encode(data: Input): Buffer | Promise<Buffer>
}

/** `:name` and `+name` capture a level, and `#name` the remaining ones. A schema describes a payload in JSON. */
export function topic<const Text extends string, Kind extends PayloadKind = 'binary'>(
  pattern: Text,
  payload?: Kind,
): Topic<Text, OutputOf<Kind>, InputOf<Kind>>
export function topic(text: string, payload: PayloadKind = 'binary'): unknown {
  const pattern = new Pattern(text)
  return Object.freeze({
    pattern: text,
    filter: pattern.filter,
    payload,
    match: (name: string) => pattern.match(name),
    build: (params?: Record<string, unknown>) => pattern.build(params),
    ...formatOf(payload),
  })
}

/** By its shape, since a hook package may bring a copy of mproxy of its own. */
export const isTopic = (value: unknown): value is Topic =>
  typeof (value as Topic | undefined)?.pattern === 'string' && typeof (value as Topic).decode === 'function'

/** A pattern stands for the topic with a binary payload. */
export const asTopic = (given: Topic | string): Topic => (isTopic(given) ? given : (topic(given) as Topic))
