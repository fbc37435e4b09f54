// NATS takes dots in topics, and QoS 2, from version 2.10 on. Its MQTT port names no version, so it is asked like this:
// a CONNECT with an empty username is refused with code 4 before any login or session. But the will comes first in the
// packet, and an older server hangs up over a dot in its topic.
import { encodeFrame, field, uint } from './encode.ts'
import type { Link } from './link.ts'
import { CONNECT } from './protocol.ts'
import { GOODBYE } from './replies.ts'

export type NatsAge = 'new' | 'old' | 'unknown'
type Answer = number | 'closed' | 'none'

const BAD_USERNAME = 4
const CONNACK_SIZE = 4
const CLEAN_WITH_WILL_AND_USERNAME = 0x86
const TIMEOUT_MS = 2000
/** A broker may be upgraded, or rolled back, under a running proxy. */
const FRESH_MS = { new: 60_000, old: 60_000, unknown: 1000 }

function connectWithWill(topic: string): Buffer {
  const head = [field('MQTT'), uint(4, 1), uint(CLEAN_WITH_WILL_AND_USERNAME, 1), uint(0, 2)]
  return encodeFrame(CONNECT << 4, [...head, field('mproxy-version-check'), field(topic), field(''), field('')])
}

function answerTo(dial: () => Promise<Link>, packet: Buffer): Promise<Answer> {
  return new Promise((resolve) => {
    let dialed: Link | undefined
    let late = false
    const timer = setTimeout(() => {
      late = true
      resolve('none')
      dialed?.destroy()
    }, TIMEOUT_MS).unref()
    const ask = (link: Link): void => {
      const received: number[] = []
      dialed = link
      link.attach({
        onData(chunk) {
          if (received.length >= CONNACK_SIZE) return
          received.push(...chunk.subarray(0, CONNACK_SIZE))
          const code = received[CONNACK_SIZE - 1]
          if (code === undefined) return
          resolve(code)
          // Some other broker may have let it in, and must not publish the will.
          if (code === 0) link.write([GOODBYE])
          link.end()
        },
        onEnd() {
          clearTimeout(timer)
          resolve('closed')
          link.destroy()
        },
        onDrain() {},
        onClose() {},
      })
      if (late) link.destroy()
      else link.write([packet])
    }
    dial().then(ask, () => resolve('none'))
  })
}

/** Whether a NATS server is 2.10 or later. It is asked only when the answer is needed. */
export class NatsVersion {
  readonly #dial: () => Promise<Link>
  #age: NatsAge = 'unknown'
  #freshUntil = 0
  #asking: Promise<NatsAge> | undefined

  constructor(dial: () => Promise<Link>) {
    this.#dial = dial
  }

  /** Whether `age()` would give a promise that others wait for already. */
  get awaited(): boolean {
    return this.#asking !== undefined && this.#age === 'unknown'
  }

  /** Never rejects. Once there is an answer, it is given at once and renewed in the background. */
  age(): NatsAge | Promise<NatsAge> {
    if (!this.#asking && performance.now() >= this.#freshUntil) {
      this.#asking = this.#ask()
      void this.#asking.then((age) => {
        if (age !== 'unknown') this.#age = age
        this.#freshUntil = performance.now() + FRESH_MS[age]
        this.#asking = undefined
      })
    }
    return this.#age === 'unknown' && this.#asking ? this.#asking : this.#age
  }

  async #ask(): Promise<NatsAge> {
    const dotted = await answerTo(this.#dial, connectWithWill('mproxy/version.check'))
    if (dotted === 'none') return 'unknown'
    if (dotted !== 'closed') return dotted === BAD_USERNAME ? 'new' : 'old'
    // A server that is shutting down hangs up too, with or without a dot.
    const plain = await answerTo(this.#dial, connectWithWill('mproxy/version-check'))
    return typeof plain === 'number' ? 'old' : 'unknown'
  }
}
