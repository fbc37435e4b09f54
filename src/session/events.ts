import type { EventPhase } from '../chain/hook.ts'
import { LazyPacket } from '../chain/packet.ts'
import type { Denial } from '../chain/refusal.ts'
import { DISCONNECT, type Direction, SUBACK, SUBSCRIBE, UNSUBACK, UNSUBSCRIBE } from '../wire/protocol.ts'
import type { ConnectionRecorder, Note, SessionContext, SessionView } from './context.ts'

const NO_DENIALS: readonly Denial[] = []
/** By type, the packets that history keeps of those that pass as they are. */
const RECORDED = (1 << SUBSCRIBE) | (1 << SUBACK) | (1 << UNSUBSCRIBE) | (1 << UNSUBACK) | (1 << DISCONNECT)

/** Tells the `on…` hooks, the observer, the tap and history what happens in one session. */
export class Events {
  readonly #context: SessionContext
  readonly #session: SessionView
  /** Refusals that the next trace of each direction will carry. */
  #denials: Partial<Record<Direction, Denial[]>> | undefined

  constructor(context: SessionContext, session: SessionView) {
    this.#context = context
    this.#session = session
  }

  /** Whether anyone looks at single packets. */
  get watched(): boolean {
    return this.#context.tap !== undefined || this.hooksWatch
  }

  get recorder(): ConnectionRecorder | undefined {
    return this.#session.recorder
  }

  /** Whether the next packet of this direction carries a refusal. */
  hasDenials(direction: Direction): boolean {
    return this.#denials?.[direction] !== undefined
  }

  /** Whether history wants this packet, which is no PUBLISH. */
  records(direction: Direction, type: number): boolean {
    return this.recorder !== undefined && (((RECORDED >> type) & 1) === 1 || this.hasDenials(direction))
  }

  note(note: Note): void {
    if (!this.#session.open) return
    this.recorder?.note(note)
    this.#context.tap?.note(this.#session, note)
  }

  get hooksWatch(): boolean {
    return this.#context.chain.steps.onPacket.length > 0
  }

  notify(phase: EventPhase, subject?: unknown, size = 0): void {
    const { chain } = this.#context
    chain.notify(chain.steps[phase], this.#session.client, subject, undefined, size)
  }

  /** `direction` is that of the packet which the tap is to show it with. */
  report(denial: Denial, direction?: Direction): void {
    if (direction && (this.#context.tap || this.recorder)) {
      this.#denials ??= {}
      this.#denials[direction] ??= []
      this.#denials[direction].push(denial)
    }
    this.#context.observer.denied(this.#session, denial)
    if (denial.shadow) return
    this.#session.refusals++
    this.notify('onDeny', denial)
  }

  retrying(denial: Denial): void {
    this.#context.observer.retrying(this.#session, denial)
  }

  dialFailed(error: unknown): void {
    this.#context.observer.dialFailed(this.#session, error)
  }

  showTap(
    direction: Direction,
    received: Buffer | undefined,
    sent: Buffer | undefined,
    deviceTopic: string | undefined,
    brokerTopic: string | undefined,
  ): void {
    const denials = this.#denials?.[direction] ?? NO_DENIALS
    if (this.#denials) this.#denials[direction] = undefined
    const trace = { direction, received, sent, deviceTopic, brokerTopic, denials }
    this.recorder?.packet(trace)
    this.#context.tap?.packet(this.#session, trace)
  }

  showHooks(direction: Direction, bytes: Buffer, topic: string | undefined): void {
    const { chain } = this.#context
    const { client, version } = this.#session
    chain.notify(chain.steps.onPacket, client, new LazyPacket(bytes, version, topic), direction, bytes.length)
  }
}
