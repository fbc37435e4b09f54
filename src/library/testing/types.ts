import type { Certificate } from '../../chain/client.ts'
import type { Phase } from '../../chain/hook.ts'
import type { Denial } from '../../chain/refusal.ts'
import type { HookEntry } from '../../config/hook-loader.ts'
import type { ConfigInput } from '../../config/schema/index.ts'
import type { MessageProperties, QoS, Version } from '../../wire/protocol.ts'
import type { HookContext } from '../define-hook.ts'
import type { Messaging } from '../messaging/types.ts'

/** The config's keys that bear on what passes. */
export type TestProxyOptions = Pick<ConfigInput, 'auth' | 'tenants' | 'acl' | 'schemas' | 'limits' | 'denyAction'> & {
  /** A config file, such as the project's `mproxy.yaml`. The other options replace its sections, and add to its hooks. */
  config?: string
  hooks?: HookEntry<HookContext>[]
  broker?: Pick<NonNullable<ConfigInput['broker']>, 'username' | 'password' | 'kind' | 'reserved' | 'escape'>
}

export interface TestMessage {
  topic: string
  payload: Buffer
  /** The payload, read as UTF-8. */
  text: string
  qos: QoS
  retain: boolean
  properties: MessageProperties
}

/** Anything but a string or bytes is sent as JSON. */
export type TestPayload = Uint8Array | string | object | number | boolean | null

export interface SendOptions {
  /** The default is 1, so that there is a `code`. */
  qos?: QoS
  retain?: boolean
  properties?: MessageProperties
}

export interface ConnectOptions {
  /** The default is `device-1`, `device-2` and so on. */
  id?: string
  username?: string
  password?: Uint8Array | string
  /** The default is 5. */
  version?: Version
  will?: SendOptions & { topic: string; payload?: TestPayload }
  /** The default is 127.0.0.1. */
  address?: string
  certificate?: Certificate
  headers?: Record<string, string>
  query?: Record<string, string>
  /** The name of one of the config's listeners. The default is the first. */
  listener?: string
  /** As a token's claims would give them. Such a client counts as logged in under its `username`: `auth` is not asked. */
  attributes?: Record<string, unknown>
}

export interface Outcome {
  /** Whether it reached the other side. */
  allowed: boolean
  /** The code in the answer. Undefined where there was no answer. */
  code: number | undefined
  denial: Denial | undefined
}

/** A device's connection, as the broker saw it. */
export interface TestConnection {
  readonly id: string
  readonly username: string | undefined
  readonly password: string | undefined
  readonly will: TestMessage | undefined
  /** Those that stand now. */
  readonly subscriptions: readonly { filter: string; qos: QoS }[]
}

/** Each method resolves when the hooks have finished with what it did. */
export interface TestDevice {
  /** What became of its CONNECT. */
  readonly connack: Outcome
  readonly connected: boolean
  /** Undefined where the CONNECT never reached the broker. */
  readonly upstream: TestConnection | undefined
  readonly received: TestMessage[]
  publish(topic: string, payload?: TestPayload, options?: SendOptions): Promise<Outcome>
  subscribe(filter: string, options?: { qos?: QoS }): Promise<Outcome>
  unsubscribe(filter: string): Promise<Outcome>
  /** Has the broker send it a message, subscribed or not. `topic` is the broker's name for it. */
  deliver(topic: string, payload?: TestPayload, options?: SendOptions): Promise<Outcome>
  disconnect(): Promise<void>
  /** Cuts the connection, without a DISCONNECT. */
  drop(): Promise<void>
}

export interface TestProxy extends Messaging {
  /** What the broker got: from devices, from `publish`, and the wills that fell due. */
  readonly published: TestMessage[]
  readonly denials: Denial[]
  /** Each time that a hook threw, ran out of time, or returned or wrote what it may not. */
  readonly faults: { hook: string; phase: Phase; error: unknown }[]
  /** What hooks logged, as pino's records. */
  readonly logs: Record<string, unknown>[]
  /** The metrics that hooks have made, in Prometheus' text format. */
  metrics(): Promise<string>
  /** Resolves for a device that is refused too. */
  connect(options?: ConnectOptions): Promise<TestDevice>
  /** Waits for all hook calls and publishes that are under way, such as those that a timer began. */
  settle(): Promise<void>
  /** Disconnects the devices, and closes the hooks. */
  close(): Promise<void>
}
