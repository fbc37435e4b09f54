import { LRUCache } from 'lru-cache'
import { onFirstUse } from '../../runtime/first-use.ts'
import { formatSize } from '../../runtime/text/quantities.ts'
import { TURN_MS } from '../../runtime/turns.ts'
import { matches } from '../../topics/match.ts'
import { decodePayload } from '../events/payload.ts'
import { sizeOfBase64 } from '../events/payload-text.ts'
import type { ClientEvent, Decoded, EventMessage, JsonValue, Payload, TapEvent } from '../events/types.ts'
import { Births, type Declarations, isBirth, SPARKPLUG_PREFIX, sparkplugTopic } from './births.ts'
import { messagesOf } from './grep.ts'
import { isGzip, unpack } from './gzip.ts'
import { decodeJson, decodeUnknown } from './text.ts'
import { MOST_BYTES } from './values.ts'

export interface Rule {
  topic: string
  format: string
  compression?: 'gzip' | undefined
  /** Absent for Sparkplug, which needs the births. */
  decode?: ((bytes: Buffer) => JsonValue) | undefined
}

interface Job {
  message: Partial<EventMessage>
  topic: string
  rule: Rule
}

const SPARKPLUG: Rule = { topic: `${SPARKPLUG_PREFIX}#`, format: 'sparkplug' }
const GZIP: Rule = { topic: '#', format: 'gzip', compression: 'gzip', decode: decodeUnknown }
/** The first three bytes of gzip, in base64. */
const GZIP_START = 'H4sI'
const STATE_TOPIC = /(^|\/)spBv1\.0\/STATE\/[^/]*$|^STATE\//
const LONGEST_ERROR = 200
const MOST_DECLARED_BYTES = 16 * 2 ** 20

let sparkplug: typeof import('./sparkplug.ts') | undefined
const loadSparkplug = onFirstUse(async () => {
  sparkplug = await import('./sparkplug.ts')
})

/** By the id of the birth. */
let declared: LRUCache<number, Declarations> | undefined

/** The time that all readers together have spent in this turn of the event loop. */
let spent = 0
let turnEnds: Promise<void> | undefined

function spend(milliseconds: number): void {
  spent += milliseconds
  turnEnds ??= new Promise((resolve) =>
    setImmediate(() => {
      spent = 0
      turnEnds = undefined
      resolve()
    }),
  )
}

/** The tap leaves a long payload as a Buffer until it writes the line. */
const sizeOf = ({ payload = '', encoding }: Partial<Payload>): number =>
  encoding && typeof payload === 'string' ? sizeOfBase64(payload) : Buffer.byteLength(payload)

function wholePayload(message: Partial<Payload>): Buffer {
  const size = message.payloadSize ?? sizeOf(message)
  if (size > MOST_BYTES) throw new Error(`it is larger than ${MOST_BYTES / 2 ** 20} MiB`)
  if (message.payloadSize === undefined) return decodePayload(message as Payload)
  const kept = `only the first ${formatSize(sizeOf(message))} of its ${formatSize(size)} were kept`
  throw new Error(`${kept}; in history, history.maxPayload sets how much`)
}

/** Decodes for one reader, such as a tap or a `show`. It is handed events in their order, since births declare names. */
export class EventDecoder {
  readonly #rules: () => readonly Rule[]
  readonly #seen = new Births()
  readonly #earlier: Births | undefined
  #pending: Promise<void> | undefined

  /** `earlier` has the births that this reader came too late for, or that its filter leaves out. */
  constructor(rules: () => readonly Rule[], earlier?: Births) {
    this.#rules = rules
    this.#earlier = earlier
  }

  /** Whether `decode` would add anything. */
  applies(event: TapEvent): boolean {
    return this.#jobsOf(event).length > 0
  }

  /** For an event that is not shown: it may be a birth. `decode` does this too. */
  note(event: TapEvent): void {
    if (event.type !== 'publish' || event.outcome === 'dropped' || !event.topic.includes('BIRTH/')) return
    const isWhole = event.payloadSize === undefined && sizeOf(event) <= MOST_BYTES
    this.#seen.note(event.client?.tenant, event.topic, isWhole ? decodePayload(event) : undefined, event.time)
  }

  /**
   * Adds `decoded` to a publish or a will that has a decoder. It never throws or rejects. It returns a promise while a
   * library loads, or when decoding has used up this turn of the event loop; the caller bounds what waits behind that.
   */
  decode(event: TapEvent): void | Promise<void> {
    const jobs = this.#jobsOf(event)
    if (jobs.length === 0) return
    const mustLoad = !sparkplug && jobs.some(({ rule }) => !rule.decode)
    if (!this.#pending && !mustLoad && spent < TURN_MS) return this.#run(event as ClientEvent, jobs)
    const before = this.#pending
    const pending: Promise<void> = (async () => {
      await before
      // A failure shows as the payload's error, and the next payload tries again.
      if (mustLoad) await loadSparkplug().catch(() => {})
      while (spent >= TURN_MS) await turnEnds
      this.#run(event as ClientEvent, jobs)
    })().then(() => {
      if (this.#pending === pending) this.#pending = undefined
    })
    this.#pending = pending
    return pending
  }

  #jobsOf(event: TapEvent): Job[] {
    const jobs: Job[] = []
    for (const message of messagesOf(event)) {
      // An empty payload clears a retained message, in every format.
      if (!message.payload && !message.payloadSize) continue
      const topic = (event.type === 'publish' ? event.topic : message.topic) ?? ''
      const rule = this.#rules().find((each) => matches(each.topic, topic)) ?? recognise(topic, message)
      if (rule) jobs.push({ message, topic, rule })
    }
    return jobs
  }

  #run(event: ClientEvent, jobs: Job[]): void {
    const began = performance.now()
    this.note(event)
    for (const job of jobs) job.message.decoded = this.#decoded(event, job)
    spend(performance.now() - began)
  }

  #decoded(event: ClientEvent, { message, topic, rule }: Job): Decoded {
    const { format } = rule
    try {
      const payload = wholePayload(message)
      const isPacked = isGzip(payload)
      if (rule.compression && !isPacked) throw new Error('it is not gzip; remove "compression" to take both kinds')
      const bytes = isPacked ? unpack(payload) : payload
      return { format, value: rule.decode ? rule.decode(bytes) : this.#sparkplug(event, topic, bytes) }
    } catch (error) {
      return { format, error: (error as Error).message.slice(0, LONGEST_ERROR) }
    }
  }

  #sparkplug({ client, time }: ClientEvent, topic: string, bytes: Buffer): JsonValue {
    // Before Sparkplug 3.0, a host's state was one of two words.
    if (STATE_TOPIC.test(topic)) {
      return bytes.length <= 7 && /^O(N|FF)LINE$/.test(String(bytes)) ? String(bytes) : decodeJson(bytes)
    }
    if (!sparkplug) throw new Error('the decoder could not be loaded')
    const parsed = sparkplugTopic(client?.tenant, topic)
    if (!parsed || isBirth(parsed)) return sparkplug.decodeSparkplug(bytes, undefined)
    const [seen, earlier] = [this.#seen.find(parsed, time), this.#earlier?.find(parsed, time)]
    const birth = seen && earlier ? (earlier.time > seen.time ? earlier : seen) : (seen ?? earlier)
    if (!birth) return sparkplug.decodeSparkplug(bytes, undefined)
    declared ??= new LRUCache({ maxSize: MOST_DECLARED_BYTES })
    let known = declared.get(birth.id)
    if (!known) {
      known = sparkplug.declarationsOf(birth)
      declared.set(birth.id, known, { size: known.weight })
    }
    return sparkplug.decodeSparkplug(bytes, known)
  }
}

function recognise(topic: string, { payload, encoding }: Partial<Payload>): Rule | undefined {
  if (topic.startsWith(SPARKPLUG_PREFIX)) return SPARKPLUG
  if (!encoding) return undefined
  return (Buffer.isBuffer(payload) ? isGzip(payload) : payload?.startsWith(GZIP_START)) ? GZIP : undefined
}
