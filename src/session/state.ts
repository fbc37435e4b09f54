import type { Peer } from '../chain/client.ts'
import type { ClientRecord } from '../chain/client-record.ts'
import type { Direction, Version } from '../wire/protocol.ts'
import type { MessageView } from '../wire/publish.ts'
import type { Ending } from './ending.ts'

export type Phase =
  | { name: 'awaiting-connect' }
  /** The hooks are being asked, or the device's last connection is being waited for. */
  | { name: 'authorizing'; connect: Buffer }
  | { name: 'awaiting-connack'; gaveNoId: boolean }
  /** The broker has accepted, and `authSession` is being asked. */
  | { name: 'accepted' }
  /** `left`: the device has sent its last packet, and the broker's last answers are awaited. */
  | { name: 'open'; left?: Ending }
  | { name: 'closed'; hooksTold: boolean }

/** What was settled in the handshake. */
export interface Terms {
  /** In seconds. */
  keepAlive: number
  prefix: string
  problemInformation: boolean
  sessionPresent: boolean
}

/** The will that the broker holds for a client. */
export interface Will {
  /** As the device gave it. */
  readonly view: MessageView
  /** The policy no longer allows it. */
  revoked: boolean
  /** That of the chain when it was last judged. */
  revision: number
}

/** The publishes that have passed in one direction, and their size on the device's side. */
export interface Meter {
  messages: number
  bytes: number
}

/** Where a session stands. Data only: the parts of a session read it, and cannot reach each other through it. */
export class SessionState {
  readonly peer: Peer
  readonly acceptedAt: number
  readonly terms: Terms = { keepAlive: 0, prefix: '', problemInformation: true, sessionPresent: false }
  /** Both follow `phase`. Each packet reads them, which is slow through an object of so many shapes. */
  open = false
  closed = false
  /** Until a CONNECT names one, the version whose refusals every client can read. */
  version: Version = 4
  /** Whether a CONNECT has come, valid or not. */
  sawConnect = false
  will: Will | undefined
  /** Names the device across its connections, once it has passed authentication. */
  deviceKey = ''
  /** Whether a newer connection of the device waits behind this one. */
  followed = false
  refusals = 0
  /** Where what passes is counted, if an observer wants that. */
  meters: Record<Direction, Meter> | undefined
  #phase: Phase = { name: 'awaiting-connect' }
  #client: ClientRecord | undefined

  constructor(peer: Peer, acceptedAt: number) {
    this.peer = peer
    this.acceptedAt = acceptedAt
  }

  get phase(): Phase {
    return this.#phase
  }

  set phase(phase: Phase) {
    this.#phase = phase
    this.open = phase.name === 'open'
    this.closed = phase.name === 'closed'
  }

  /** Whether a CONNECT has been read, and so there is a `client`. */
  get identified(): boolean {
    return this.#client !== undefined
  }

  get client(): ClientRecord {
    if (!this.#client) throw new Error('the session has no client before its CONNECT')
    return this.#client
  }

  identify(client: ClientRecord): void {
    this.#client = client
  }
}
