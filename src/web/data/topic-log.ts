import type { PublishEvent, TapEvent } from '../../observe/events/types.ts'
import type { Collector } from './capture.ts'
import { fieldsOf, numbersOf } from './fields.ts'
import { MOST_WEIGHT } from './recent.ts'
import { atBroker } from './sides.ts'

export const MOST_MESSAGES = 500
/** A delivery is looked for among this many earlier messages, of this many milliseconds. */
const LOOK_BACK = { messages: 50, ms: 5000 }
const MOST_RECEIVERS = 1000

export interface TopicMessage {
  id: number
  event: PublishEvent
  /** As the broker has it. */
  message: PublishEvent
  receivers: Set<string>
  weight: number
  /** Read when a chart first needs them. */
  numbers?: Map<string, number>
}

export const numbersIn = (entry: TopicMessage): Map<string, number> =>
  (entry.numbers ??= numbersOf(fieldsOf(entry.message) ?? new Map()))

/** The last messages on one of the broker's topics, each once, however many devices it was delivered to. */
export class TopicLog implements Collector {
  /** The oldest first. */
  readonly messages: TopicMessage[] = []
  readonly #topic: string
  #lastId = 0
  #weight = 0

  constructor(topic: string) {
    this.#topic = topic
  }

  take(event: TapEvent, weight: number): void {
    if (event.type !== 'publish' || (event.direction === 'up' && event.outcome === 'dropped')) return
    const message = atBroker(event)
    if (message.topic !== this.#topic) return
    const { connection } = event.client
    const isDelivery = event.direction === 'down'
    const original = isDelivery && this.#originalOf(message)
    if (original) {
      if (original.receivers.size < MOST_RECEIVERS) original.receivers.add(connection)
      return
    }
    this.messages.push({
      id: ++this.#lastId,
      event,
      message,
      receivers: new Set(isDelivery ? [connection] : []),
      weight,
    })
    this.#weight += weight
    while (this.messages.length > MOST_MESSAGES || this.#weight > MOST_WEIGHT) {
      this.#weight -= this.messages.shift()?.weight ?? 0
    }
  }

  #originalOf({ payload, time, retain, client }: PublishEvent): TopicMessage | undefined {
    // A retained message goes to each new subscriber, however old it is.
    const last = this.messages.at(-1)
    if (retain && last?.message.payload === payload) return last
    return this.messages
      .slice(-LOOK_BACK.messages)
      .find(
        ({ message, receivers }) =>
          message.payload === payload && time - message.time < LOOK_BACK.ms && !receivers.has(client.connection),
      )
  }
}
