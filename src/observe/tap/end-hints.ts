// Before MQTT 5 a broker closes a connection without a word. This guesses why, from what passed while someone watched.

import { formatAge, formatSize } from '../../runtime/text/quantities.ts'
import type { Trace } from '../../session/context.ts'
import type { Ending } from '../../session/ending.ts'
import type { Session } from '../../session/session.ts'
import { CONNECT, PINGREQ, packetName } from '../../wire/protocol.ts'
import { addressOf, word } from '../events/describe.ts'
import { connectionId } from './connection-id.ts'
import { typeOf } from './session-events.ts'

const MOST_CONNECTS = 1024
const LONGEST_TEXT = 512
const TAKEOVER_MS = 5000
const REACTION_MS = 1000

interface SeenConnect {
  connection: string
  address: string
  time: number
}

interface SeenPacket {
  type: number
  topic: string | undefined
  size: number
}

export class EndHints {
  /** The latest for each id at the broker, the oldest first. */
  readonly #connects = new Map<string, SeenConnect>()
  readonly #lastPackets = new WeakMap<Session, SeenPacket>()
  readonly #withinTenants: boolean

  /** `withinTenants`: a hint never names another tenant's client. */
  constructor({ withinTenants = false } = {}) {
    this.#withinTenants = withinTenants
  }

  #idOf({ client }: Session): string {
    const id = client.upstream?.id ?? client.id
    return this.#withinTenants && id !== '' && client.tenant !== undefined ? `${id}\0${client.tenant}` : id
  }

  packet(session: Session, trace: Trace): void {
    const { direction, received, sent, deviceTopic } = trace
    if (direction !== 'up' || !received) return
    // The time of a packet is the session's `heardAt`, which holds only for the very last that the device sent.
    if (!sent) {
      this.#lastPackets.delete(session)
      return
    }
    const type = typeOf(trace)
    if (type === CONNECT) this.noteConnect(session)
    const topic = deviceTopic && deviceTopic.length <= LONGEST_TEXT ? deviceTopic : undefined
    this.#lastPackets.set(session, { type, topic, size: sent.length })
  }

  noteConnect(session: Session): void {
    const id = this.#idOf(session)
    if (id === '' || id.length > LONGEST_TEXT) return
    const time = session.context.clock.now()
    this.#connects.delete(id)
    this.#connects.set(id, { connection: connectionId(session), address: addressOf(session.peer), time })
    if (this.#connects.size > MOST_CONNECTS) this.#connects.delete(this.#connects.keys().next().value as string)
  }

  /** Call for every connection that ends. Gives a hint where the broker ended it. */
  ended(session: Session, { cause, code }: Ending): string | undefined {
    if (!session.identified) return undefined
    const id = this.#idOf(session)
    const latest = this.#connects.get(id)
    const isOwn = latest !== undefined && latest.connection === connectionId(session)
    // With a code, it is the CONNECT that failed, and that throws nobody out.
    const neverOpened = cause === 'refused' || (cause === 'broker' && code !== undefined)
    if (isOwn && neverOpened) this.#connects.delete(id)
    if (cause !== 'broker' || neverOpened) return undefined
    const now = session.context.clock.now()
    if (latest && !isOwn && now - latest.time <= TAKEOVER_MS) {
      return `probably taken over: a client at ${latest.address} had just connected with the same id`
    }
    return session.device.dismissed ? undefined : this.#ownDoing(session, now - session.device.heardAt)
  }

  #ownDoing(session: Session, silence: number): string | undefined {
    const { keepAlive } = session.terms
    if (keepAlive > 0 && silence > keepAlive * 1000) {
      return `probably a missed keep-alive: silent for ${formatAge(silence)}, with a keep-alive of ${keepAlive}s`
    }
    const last = this.#lastPackets.get(session)
    if (!last || silence > REACTION_MS || last.type === CONNECT || last.type === PINGREQ) return undefined
    const packet = packetName(last.type).toUpperCase() + (last.topic ? ` ${word(last.topic)}` : '')
    return `possibly because of the last packet that the device sent: ${packet} (${formatSize(last.size)})`
  }
}
