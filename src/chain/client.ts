import type { IncomingHttpHeaders } from 'node:http'
import type { QoS, Version } from '../wire/protocol.ts'
import type { RefusalCode } from './refusal.ts'

/** A client certificate that was verified, by mproxy or by the ingress that passed its name on. */
export interface Certificate {
  /** The subject's fields by short name (`CN`, `O`, `OU`, …). From an ingress, only `CN`. */
  readonly subject: Readonly<Record<string, string | string[]>>
  readonly issuer?: Readonly<Record<string, string | string[]>>
  readonly subjectAltName?: string
  readonly serialNumber?: string
  readonly fingerprint256?: string
  readonly validTo?: Date
}

/** What is known of a device before it has sent a packet. */
export interface Peer {
  /** The device's IP address; behind a trusted ingress, the one that it passed on. */
  readonly address: string
  readonly port: number
  /** The URL of the listener that the device came through. */
  readonly listener: string
  /** That listener's `name`, if it has one. */
  readonly listenerName?: string | undefined
  readonly certificate?: Certificate | undefined
  /** The WebSocket request's headers. */
  readonly headers?: Readonly<IncomingHttpHeaders> | undefined
  /** The WebSocket request's query, decoded. A name that is repeated has its first value. */
  readonly query?: Readonly<Record<string, string>> | undefined
}

/** What the broker is told in place of the client's own values. */
export interface Upstream {
  id?: string
  /** `null` sends none. */
  username?: string | null
  /** `null` sends none. */
  password?: Buffer | string | null
  /** Goes on every topic and filter after all hooks, and comes off every delivery before them. It ends in `/`. */
  prefix?: string
}

/** A permission that a client brings along. In a list, the first that matches decides. */
export interface Grant {
  permission: 'allow' | 'deny'
  action: 'publish' | 'subscribe' | 'all'
  /** Filters, with `${username}` and `${clientId}`; `eq FILTER` is literal. Absent: every topic, `$` topics too. */
  topics?: string[]
  qos?: QoS[]
  retain?: boolean
  /** False: the grant says nothing about deliveries, which other grants or the rules then decide. */
  receive?: boolean
}

export interface Client<State extends object = Record<string, unknown>> extends Peer {
  id: string
  username: string | undefined
  get password(): Buffer | undefined
  set password(value: Buffer | string | undefined)
  tenant: string | undefined
  attributes: Record<string, unknown>
  /** The client is disconnected at this time. A number is in milliseconds, as `Date.now()` is. */
  get expiresAt(): Date | undefined
  set expiresAt(value: Date | number | undefined)
  grants: readonly Grant[] | undefined
  upstream: Upstream
  readonly version: Version
  readonly cleanStart: boolean
  /** In seconds. */
  readonly keepAlive: number
  /** The MQTT 5 Authentication Method that the CONNECT named. */
  readonly authenticationMethod: string | undefined
  /** This hook's own scratch object for this connection. It starts empty, and other hooks do not see it. */
  readonly state: Partial<State>
  /** Ends the connection. Without a code, an MQTT 5 device is told 0x98, administrative action. */
  disconnect(reason?: string, options?: { code?: RefusalCode }): void
}
