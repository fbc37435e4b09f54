// Where the topics lie in a packet, and the packet with other topics in their place.
import { Cursor } from '../wire/cursor.ts'
import { LONGEST_FIELD, uint, varint } from '../wire/encode.ts'
import type { Frame } from '../wire/framer.ts'
import { Properties, Property, WILL } from '../wire/properties.ts'
import { LARGEST_PACKET, PUBLISH, Reason, SUBSCRIBE, WireError } from '../wire/protocol.ts'

/** Encodes or decodes one topic. Undefined where it stays as it is. */
export type Convert = (bytes: Buffer, start: number, end: number) => Buffer | undefined

const HAS_WILL = 0x04
const LONGEST_HEADER = 5

const tooLong = (): WireError => new WireError(Reason.tooLarge, 'a packet is too long once its topics are escaped')

/** Reads a packet's body, and collects replacements for parts of it. */
class Editor extends Cursor {
  readonly #frame: Frame
  readonly #convert: Convert
  #parts: Buffer[] | undefined
  /** Up to here, the body is in `#parts`. */
  #taken: number
  #growth = 0

  constructor(frame: Frame, convert: Convert) {
    super(frame.buffer, frame.body, frame.end)
    this.#frame = frame
    this.#convert = convert
    this.#taken = frame.body
  }

  topic(): void {
    const from = this.at
    const topic = this.#convert(this.buffer, this.skip(this.u16()), this.at)
    if (!topic) return
    if (topic.length > LONGEST_FIELD) throw tooLong()
    this.replace(from, uint(topic.length, 2), topic)
  }

  responseTopic(carrier: number): void {
    const from = this.at
    const properties = Properties.read(this, carrier)
    const text = properties.get('responseTopic')
    if (text === undefined) return
    const bytes = Buffer.from(text)
    const topic = this.#convert(bytes, 0, bytes.length)
    if (!topic) return
    if (topic.length > LONGEST_FIELD) throw tooLong()
    const changed = properties.with(Property.responseTopic, topic)
    this.replace(from, varint(changed.length), changed)
  }

  /** Puts a length and its content in the place of what was read since `from`. */
  replace(from: number, length: Buffer, content: Buffer): void {
    this.#parts ??= []
    this.#parts.push(this.buffer.subarray(this.#taken, from), length, content)
    this.#growth += length.length + content.length - (this.at - from)
    this.#taken = this.at
  }

  /** Undefined where nothing was replaced. `outstanding` bytes of the packet lie beyond the frame. */
  result(outstanding = 0): Buffer[] | undefined {
    if (!this.#parts) return undefined
    const { buffer, start, body, end } = this.#frame
    const length = end - body + outstanding + this.#growth
    if (length + LONGEST_HEADER > LARGEST_PACKET) throw tooLong()
    return [buffer.subarray(start, start + 1), varint(length), ...this.#parts, buffer.subarray(this.#taken, end)]
  }
}

/** The frame may end anywhere in the payload, of which `outstanding` bytes are then still to come. */
export function convertPublish(frame: Frame, isV5: boolean, convert: Convert, outstanding = 0): Buffer[] | undefined {
  const editor = new Editor(frame, convert)
  editor.topic()
  if (isV5) {
    if ((frame.buffer[frame.start] as number) & 6) editor.skip(2)
    editor.responseTopic(PUBLISH)
  }
  return editor.result(outstanding)
}

/** For a SUBSCRIBE or an UNSUBSCRIBE. The group of a shared subscription is converted with its filter. */
export function convertFilters(frame: Frame, isV5: boolean, convert: Convert): Buffer[] | undefined {
  const hasOptions = (frame.buffer[frame.start] as number) >> 4 === SUBSCRIBE
  const editor = new Editor(frame, convert)
  editor.skip(2)
  if (isV5) editor.skip(editor.varint())
  while (!editor.done) {
    editor.topic()
    if (hasOptions) editor.skip(1)
  }
  return editor.result()
}

/** Converts the will, and lets the broker send packets that fit the device only once they are decoded. */
export function convertConnect(frame: Frame, isV5: boolean, convert: Convert): Buffer[] | undefined {
  const editor = new Editor(frame, convert)
  editor.skip(editor.u16() + 1)
  const flags = editor.byte()
  editor.skip(2)
  if (isV5) {
    const from = editor.at
    const properties = Properties.read(editor, (frame.buffer[frame.start] as number) >> 4)
    const size = properties.get('maximumPacketSize') ?? LARGEST_PACKET
    if (size < LARGEST_PACKET) {
      const widened = properties.with(Property.maximumPacketSize, Math.min(3 * size, LARGEST_PACKET))
      editor.replace(from, varint(widened.length), widened)
    }
  }
  editor.skip(editor.u16())
  if (flags & HAS_WILL) {
    if (isV5) editor.responseTopic(WILL)
    editor.topic()
  }
  return editor.result()
}
