// Follows each connection from its CONNECT to its end, for the detectors that judge how connections end.
import type { ClientEvent, ClosedEvent, EventClient, EventDenial, GapEvent } from '../events/types.ts'
import { SECOND } from './streak.ts'
import { brief, deviceKey, refusalText, type Tables } from './table.ts'

/** A broker closes the older connection this soon after the newer one's CONNECT. */
const TAKEOVER_MS = 5 * SECOND

export interface Connection {
  readonly name: string
  readonly device: string
  readonly address: string
  readonly port: number
  readonly username: string | undefined
  /** Undefined where its beginning was not seen. */
  began: number | undefined
  /** In seconds. */
  keepAlive: number | undefined
  /** Why it was not let in. */
  refusal: { code: EventDenial['code']; text: string } | undefined
  /** The latest connection of the same device that went to the broker while this one was open. */
  rival: Pick<Connection, 'name' | 'address' | 'port' | 'username' | 'began' | 'refusal'> | undefined
}

export interface Ended {
  connection: Connection
  event: ClosedEvent
  /** In milliseconds. Infinite where its beginning was not seen. */
  lifetime: number
  /** The connection with the same id that took its place. */
  displacedBy: Connection['rival']
}

export interface Detector {
  event?(event: ClientEvent, connection: Connection): void
  /** The device has been let in. */
  accepted?(client: EventClient, connection: Connection): void
  ended?(ended: Ended): void
  /** Events are missing here. */
  gap?(gap: GapEvent): void
  /** After the last event. It yields where it can pause. */
  finish?(): Iterable<void>
}

const isByBroker = ({ cause }: ClosedEvent): boolean => cause === 'broker' || cause === 'superseded'

export class Connections {
  readonly #open
  /** Each device's latest connection that was let in, and is still open. */
  readonly #current

  constructor(tables: Tables) {
    this.#open = tables.create<Connection>()
    this.#current = tables.create<Connection>()
  }

  /** The event's connection, brought up to date. */
  follow(event: ClientEvent): Connection {
    const connection = this.#open.get(event.client.connection) ?? this.#begin(event.client)
    switch (event.type) {
      case 'present':
        connection.began = event.connectedAt
        connection.keepAlive = event.keepAlive
        this.#current.set(connection.device, connection)
        return connection
      case 'connect': {
        connection.began = event.time
        connection.keepAlive = event.keepAlive
        const current = event.outcome === 'dropped' ? undefined : this.#current.get(connection.device)
        if (current && current !== connection && event.client.id !== '') current.rival = connection
        break
      }
      case 'connack':
        connection.keepAlive = (event.properties?.serverKeepAlive as number | undefined) ?? connection.keepAlive
        if (event.code === 0) this.#current.set(connection.device, connection)
        break
      default:
        return connection
    }
    const denial = event.denials?.find(({ action, shadow }) => action === 'connect' && !shadow)
    if (denial) connection.refusal ??= { code: brief(denial.code), text: refusalText(denial) }
    return connection
  }

  #begin(client: EventClient): Connection {
    const { connection: name, address, port, username } = client
    const connection: Connection = {
      name: brief(name),
      device: deviceKey(client),
      address: brief(address),
      port,
      username: username && brief(username),
      began: undefined,
      keepAlive: undefined,
      refusal: undefined,
      rival: undefined,
    }
    this.#open.set(connection.name, connection)
    return connection
  }

  end(event: ClosedEvent, connection: Connection): Ended {
    const { name, device, began, rival } = connection
    this.#open.delete(name)
    if (this.#current.peek(device) === connection) this.#current.delete(device)
    // Otherwise each connection would keep all its successors alive.
    connection.rival = undefined
    const displaces = isByBroker(event) && rival && !rival.refusal && event.time - (rival.began ?? 0) <= TAKEOVER_MS
    const lifetime = began === undefined ? Number.POSITIVE_INFINITY : event.time - began
    return { connection, event, lifetime, displacedBy: displaces ? rival : undefined }
  }
}
