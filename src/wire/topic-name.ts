import { checkString } from './cursor.ts'
import { malformed, protocolError, quoted } from './protocol.ts'

/** Marks the ASCII bytes that any topic name may hold. */
const PLAIN = Uint8Array.from({ length: 256 }, (_, byte) => {
  return Number(byte >= 0x20 && byte < 0x7f && !'+#'.includes(String.fromCharCode(byte)))
})

function isPlain(buffer: Buffer, start: number, end: number): boolean {
  for (let at = start; at < end; at++) if (PLAIN[buffer[at] as number] === 0) return false
  return true
}

/** Checks and decodes a topic name, which may be empty. */
export function readTopicName(buffer: Buffer, start: number, end: number, what: string): string {
  checkString(buffer, start, end, what)
  const name = buffer.toString('utf8', start, end)
  if (/\p{Cc}/u.test(name)) throw malformed(`${what} ${quoted(name)} holds a control character`)
  if (/[+#]/.test(name)) throw protocolError(`${what} ${quoted(name)} holds a wildcard`)
  return name
}

// The bytes of the topic that was last repeated, and whose it is. In a burst, comparing bytes with bytes is quicker
// than comparing them with a string, and one copy for all streams costs an idle connection nothing.
const repeated = new Uint8Array(256)
let repeater: TopicReader | undefined

/**
 * Reads the topic names of one stream. A stream tends to repeat its topic, which then costs one comparison, and comes back
 * as the same string, whose hash the hooks' caches already know.
 */
export class TopicReader {
  #last = ''

  read(buffer: Buffer, start: number, end: number): string {
    if (this.#repeats(buffer, start, end)) return this.#last
    if (!isPlain(buffer, start, end)) return readTopicName(buffer, start, end, 'the topic name')
    if (repeater === this) repeater = undefined
    this.#last = buffer.toString('latin1', start, end)
    return this.#last
  }

  #repeats(buffer: Buffer, start: number, end: number): boolean {
    const { length } = this.#last
    if (length !== end - start) return false
    if (repeater !== this) return this.#beginsToRepeat(buffer, start)
    for (let at = length - 1; at >= 0; at--) if (buffer[start + at] !== repeated[at]) return false
    return true
  }

  #beginsToRepeat(buffer: Buffer, start: number): boolean {
    const last = this.#last
    for (let at = last.length - 1; at >= 0; at--) if (buffer[start + at] !== last.charCodeAt(at)) return false
    if (last.length <= repeated.length) {
      for (let at = 0; at < last.length; at++) repeated[at] = buffer[start + at] as number
      repeater = this
    }
    return true
  }
}

/** A topic's UTF-8 bytes, one per character: what `writePublish` copies without a call into native code. */
export function topicBytes(topic: string): string {
  return /^[ -~]*$/.test(topic) ? topic : Buffer.from(topic).toString('latin1')
}
