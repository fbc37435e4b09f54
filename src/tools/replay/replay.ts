import { setTimeout as sleep } from 'node:timers/promises'
import { onBrokerSide } from '../../observe/events/describe.ts'
import type { Selection } from '../../observe/events/selection.ts'
import type { TapEvent } from '../../observe/events/types.ts'
import { counted } from '../../runtime/text/quantities.ts'
import type { Publisher } from './publisher.ts'

export interface ReplayOptions {
  selection: Selection
  /** 1 is the recorded pace, and Infinity has no pauses. */
  speed: number
  /** `broker`: messages as the broker got them. `device`: as they were before hooks and prefixes. */
  side: 'broker' | 'device'
  includeDenied: boolean
}

const LONGEST_SLEEP_MS = 2 ** 31 - 1

/** Publishes what devices published. Deliveries are left out, since each is a copy of some publish. */
export class Replay {
  readonly #publisher: Publisher
  readonly #options: ReplayOptions
  #dropped = 0
  #cut = 0
  #rewritten = 0
  #start: { recorded: number; now: number } | undefined

  constructor(publisher: Publisher, options: ReplayOptions) {
    this.#publisher = publisher
    this.#options = options
  }

  async run(events: AsyncIterable<TapEvent>): Promise<void> {
    const { selection, side, includeDenied } = this.#options
    for await (const event of events) {
      if (event.type !== 'publish' || event.direction !== 'up' || !selection.takes(event)) continue
      const message = side === 'broker' ? onBrokerSide(event) : event
      if (event.outcome === 'dropped' && !includeDenied) this.#dropped++
      else if (message.payloadSize !== undefined || message.topic === '') this.#cut++
      else {
        if (message.topic !== event.topic) this.#rewritten++
        await this.#awaitTurn(event.time)
        await this.#publisher.publish(message)
      }
    }
  }

  /** Times count from the first message, so that delays do not add up. */
  async #awaitTurn(time: number): Promise<void> {
    this.#start ??= { recorded: time, now: performance.now() }
    const wait = this.#start.now + (time - this.#start.recorded) / this.#options.speed - performance.now()
    // A lost connection ends the wait, and the next publish reports it.
    if (wait >= 1)
      await sleep(Math.min(wait, LONGEST_SLEEP_MS), undefined, { signal: this.#publisher.signal }).catch(() => {})
  }

  get remarks(): string[] {
    const { stripped, refused, firstRefusal } = this.#publisher
    const some = (count: number): string => counted(count, 'message')
    return [
      this.#dropped > 0 && `left out ${some(this.#dropped)} that mproxy had refused; --include-denied sends them`,
      this.#cut > 0 && `left out ${some(this.#cut)} that the recording does not have whole`,
      this.#rewritten > 0 && `${some(this.#rewritten)} had another topic at the broker, and went there; see --side`,
      stripped > 0 && `the broker has no MQTT 5, so ${some(stripped)} went without properties`,
      refused > 0 && `the broker refused ${some(refused)}, first ${firstRefusal}`,
    ].filter((remark) => remark !== false)
  }
}
