import type { Direction, MessageProperties, QoS } from '../wire/protocol.ts'
import type { Client } from './client.ts'
import type { Packet } from './packet.ts'
import type { Denial, Refusal } from './refusal.ts'

export interface Message {
  topic: string
  get payload(): Buffer
  set payload(value: Uint8Array | string)
  retain: boolean
  /** Empty before MQTT 5, where changes to it have no effect. */
  properties: MessageProperties
  readonly qos: QoS
  readonly dup: boolean
  /** Whether this is the will in a CONNECT. */
  readonly will: boolean
  /** The bytes of the packet as it arrived; for a will, those of its topic, properties and payload. */
  readonly size: number
}

export interface Subscription {
  /** For a shared subscription, the filter inside it. */
  filter: string
  /** In an unsubscribe, what was asked for when subscribing, or else 0. */
  qos: QoS
  /** The group of a shared subscription; `$queue` for `$queue/…`. */
  readonly share: string | undefined
}

/** Nothing or `true` passes; `false` or `deny()` refuses. */
// biome-ignore lint/suspicious/noConfusingVoidType: only `void` admits a function that has no return statement
export type Verdict = void | undefined | boolean | Refusal
export type Awaitable<T> = T | PromiseLike<T>

export interface Hook<State extends object = Record<string, unknown>> {
  /** Stands for the hook in logs and metrics. The default is its file's name. */
  name?: string
  /** Before the broker is dialed. */
  authConnect?(client: Client<State>): Awaitable<Verdict>
  /** The broker accepted, and the device has not been told yet. */
  authSession?(client: Client<State>): Awaitable<Verdict>
  /** Each publish, and the will. */
  authPublish?(client: Client<State>, message: Message): Awaitable<Verdict>
  authSubscribe?(client: Client<State>, subscription: Subscription): Awaitable<Verdict>
  authUnsubscribe?(client: Client<State>, subscription: Subscription): Awaitable<Verdict>
  /** Each message from the broker. Hooks run in reverse order here. */
  authDeliver?(client: Client<State>, message: Message): Awaitable<Verdict>
  onConnect?(client: Client<State>): unknown
  /** The broker acknowledged it; at QoS 0, it was forwarded. */
  onPublish?(client: Client<State>, message: Message): unknown
  onSubscribe?(client: Client<State>, subscription: Subscription): unknown
  onUnsubscribe?(client: Client<State>, subscription: Subscription): unknown
  onDeliver?(client: Client<State>, message: Message): unknown
  onDeny?(client: Client<State>, denial: Denial): unknown
  /** The same device has connected again as `next`, which has passed `authConnect` and waits for this one's packets. */
  onTakeover?(client: Client<State>, next: Client<State>): unknown
  /** Exactly once for each `onConnect`. */
  onDisconnect?(client: Client<State>, reason: string): unknown
  /** Exactly once for each CONNECT, accepted or not, and last: the place to release what `authConnect` took. */
  onEnd?(client: Client<State>): unknown
  /** Every packet that the device sends or is sent. */
  onPacket?(client: Client<State>, packet: Packet, direction: Direction): unknown
  /** At shutdown. */
  close?(): unknown
}

export const AUTH_PHASES = [
  'authConnect',
  'authSession',
  'authPublish',
  'authSubscribe',
  'authUnsubscribe',
  'authDeliver',
] as const

export const EVENT_PHASES = [
  'onConnect',
  'onPublish',
  'onSubscribe',
  'onUnsubscribe',
  'onDeliver',
  'onDeny',
  'onTakeover',
  'onDisconnect',
  'onEnd',
  'onPacket',
] as const

export type AuthPhase = (typeof AUTH_PHASES)[number]
export type EventPhase = (typeof EVENT_PHASES)[number]
export type Phase = AuthPhase | EventPhase | 'close'
