import { isUtf8 } from 'node:buffer'
import type { Frame } from './framer.ts'
import { malformed, protocolError } from './protocol.ts'

/** Reads a packet's fields in order, and never past its end. */
export class Cursor {
  readonly buffer: Buffer
  readonly end: number
  at: number

  constructor(buffer: Buffer, at: number, end: number) {
    this.buffer = buffer
    this.at = at
    this.end = end
  }

  static body(frame: Frame): Cursor {
    return new Cursor(frame.buffer, frame.body, frame.end)
  }

  get done(): boolean {
    return this.at === this.end
  }

  /** Returns the offset of what was skipped. */
  skip(count: number): number {
    const from = this.at
    if (from + count > this.end) throw cutShort()
    this.at = from + count
    return from
  }

  byte(): number {
    return this.buffer[this.skip(1)] as number
  }

  u16(): number {
    const at = this.skip(2)
    return ((this.buffer[at] as number) << 8) | (this.buffer[at + 1] as number)
  }

  u32(): number {
    return this.buffer.readUInt32BE(this.skip(4))
  }

  varint(): number {
    let value = 0
    for (let shift = 0; shift < 28; shift += 7) {
      const byte = this.byte()
      value |= (byte & 0x7f) << shift
      if (byte < 0x80) return value
    }
    throw malformed('a variable byte integer takes more than four bytes')
  }

  packetId(): number {
    const id = this.u16()
    if (id === 0) throw protocolError('the packet identifier is 0')
    return id
  }

  binary(): Buffer {
    return this.buffer.subarray(this.skip(this.u16()), this.at)
  }

  /** Checks a string without decoding it, and returns the offset of its text. */
  skipString(what: string): number {
    const from = this.skip(this.u16())
    checkString(this.buffer, from, this.at, what)
    return from
  }

  string(what: string): string {
    return this.buffer.toString('utf8', this.skipString(what), this.at)
  }

  finish(): void {
    if (!this.done) throw malformed('bytes follow the last field')
  }
}

export const cutShort = (): Error => malformed('the packet ends in the middle of a field')

// From this length on, two native passes beat a loop.
const LONG_STRING = 256

/** Well-formed UTF-8 without NUL [MQTT-1.5.4-1, MQTT-1.5.4-2]. */
export function checkString(buffer: Buffer, start: number, end: number, what: string): void {
  if (end - start >= LONG_STRING) {
    const text = buffer.subarray(start, end)
    if (text.includes(0)) throw malformed(`${what} holds NUL`)
    if (!isUtf8(text)) throw malformed(`${what} is not valid UTF-8`)
    return
  }
  let bits = 0
  for (let at = start; at < end; at++) {
    const byte = buffer[at] as number
    if (byte === 0) throw malformed(`${what} holds NUL`)
    bits |= byte
  }
  if (bits >= 0x80 && !isUtf8(buffer.subarray(start, end))) throw malformed(`${what} is not valid UTF-8`)
}
