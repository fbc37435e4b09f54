import { createHash } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import type { PublishView } from '../wire/publish.ts'

const MOST_DEVICES = 100_000
const MOST_CONNECTIONS = 3
// A message that is sent again comes early in its connection. After so many others, it is no longer expected.
const MOST_OTHERS = 100
const SAMPLE_BYTES = 8192

interface Unacknowledged {
  readonly fingerprint: string
  others: number
  /** The connections on which it failed while its hook passed other messages, and the last of them. */
  connections: number
  connection: WeakRef<object> | undefined
  /** What that hook had passed by then. */
  passed: number
}

/** Of a large payload only its ends count, so that no message is expensive to recognise. */
function fingerprintOf(topic: string, { payload }: PublishView): string {
  return createHash('sha256')
    .update(`${payload.length} ${topic}\0`)
    .update(payload.subarray(0, SAMPLE_BYTES))
    .update(payload.subarray(SAMPLE_BYTES).subarray(-SAMPLE_BYTES))
    .digest('base64')
}

/** For each device, the message that was last left unacknowledged with its sender, and so is expected again. */
export class Resends {
  readonly #byDevice = new LRUCache<string, Unacknowledged>({ maxSize: MOST_DEVICES, sizeCalculation: () => 1 })

  get empty(): boolean {
    return this.#byDevice.size === 0
  }

  /** Returns whether it was expected already. */
  expect(device: string, topic: string, view: PublishView): boolean {
    const known = this.#byDevice.get(device)
    return this.#entry(device, topic, view) === known
  }

  /**
   * Notes a "not now". `passed` is how many messages its hook has passed so far. Returns whether the message itself must be
   * at fault: it has ended enough connections, though the hook went on working.
   */
  keepsFailing(device: string, topic: string, view: PublishView, connection: object, passed: number): boolean {
    const entry = this.#entry(device, topic, view)
    if (entry.connection?.deref() !== connection && passed > entry.passed) {
      entry.connections++
      entry.connection = new WeakRef(connection)
    }
    if (entry.connection?.deref() === connection) entry.passed = passed
    return entry.connections > MOST_CONNECTIONS
  }

  /** The message has been passed or acknowledged. */
  settled(device: string, topic: string, view: PublishView): void {
    const entry = this.#byDevice.peek(device)
    if (entry && (++entry.others > MOST_OTHERS || entry.fingerprint === fingerprintOf(topic, view))) {
      this.#byDevice.delete(device)
    }
  }

  #entry(device: string, topic: string, view: PublishView): Unacknowledged {
    const fingerprint = fingerprintOf(topic, view)
    let entry = this.#byDevice.get(device)
    if (entry?.fingerprint !== fingerprint) {
      entry = { fingerprint, others: 0, connections: 0, connection: undefined, passed: -1 }
      this.#byDevice.set(device, entry)
    }
    entry.others = 0
    return entry
  }
}
