import { protocolError, Reason, WireError } from '../wire/protocol.ts'

// 65,535 aliases of the longest topic would take 4 GiB.
const MOST_CHARACTERS = 8 * 2 ** 20
// A packet of 7 bytes can stand for a topic of 64 KiB, so one read could keep the hooks busy for seconds.
const CHARACTERS_PER_TURN = 2 ** 18

/**
 * The topic aliases of one direction. Its two ends can differ on what an alias means, since a packet that set it may have
 * been refused or rewritten. So both are tracked, and the receiver is given the whole topic whenever it needs it.
 */
export class Aliases {
  readonly #maximum: number
  readonly #ofSender = new Map<number, string>()
  readonly #ofReceiver = new Map<number, string>()
  #characters = 0
  #expanded = 0

  constructor(maximum: number) {
    this.#maximum = maximum
  }

  /** The topic that the sender means. */
  resolve(alias: number, topic: string): string {
    if (alias === 0 || alias > this.#maximum) {
      throw new WireError(Reason.badTopicAlias, `topic alias ${alias} is out of range; the maximum is ${this.#maximum}`)
    }
    const known = this.#ofSender.get(alias)
    if (topic === '') {
      if (known === undefined) throw protocolError(`topic alias ${alias} was never set`)
      this.#expanded += known.length
      return known
    }
    this.#characters += topic.length - (known?.length ?? 0)
    if (this.#characters > MOST_CHARACTERS)
      throw new WireError(Reason.quotaExceeded, 'the topic aliases take too much memory')
    this.#ofSender.set(alias, topic)
    // If this packet is refused, the earlier topic would stay there, beyond the count.
    this.#ofReceiver.delete(alias)
    return topic
  }

  /** Whether aliases have stood for so much since the last time that other connections should have their turn. */
  turnIsOver(): boolean {
    if (this.#expanded < CHARACTERS_PER_TURN) return false
    this.#expanded = 0
    return true
  }

  receiverKnows(alias: number, topic: string): boolean {
    return this.#ofReceiver.get(alias) === topic
  }

  told(alias: number, topic: string): void {
    this.#ofReceiver.set(alias, topic)
  }
}
