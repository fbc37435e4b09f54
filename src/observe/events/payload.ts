import { isUtf8 } from 'node:buffer'
import { hasControls, LONGEST_TEXT } from './payload-text.ts'
import type { Payload } from './types.ts'

const LONGEST_CHARACTER = 4

const isContinuation = (byte = 0): boolean => (byte & 0xc0) === 0x80

/**
 * Text where it is text, so that a recording can be searched, and otherwise base64. Either gives the same bytes back. A
 * payload too long to be text is left as a Buffer, for `jsonPieces` to encode in turns.
 */
export function encodePayload(whole: Buffer, most: number): Payload {
  let end = Math.min(whole.length, most)
  // Not in the middle of a character, which would turn a text into base64.
  while (end > Math.max(0, most - LONGEST_CHARACTER) && isContinuation(whole[end])) end--
  const bytes = end === whole.length ? whole : whole.subarray(0, end)
  const text = end <= LONGEST_TEXT && isUtf8(bytes) ? bytes.toString() : undefined
  const encoded: Payload =
    text === undefined || hasControls(text)
      ? { payload: end > LONGEST_TEXT ? (bytes as unknown as string) : bytes.toString('base64'), encoding: 'base64' }
      : { payload: text }
  if (bytes !== whole) encoded.payloadSize = whole.length
  return encoded
}

export const decodePayload = ({ payload, encoding }: Payload): Buffer => Buffer.from(payload, encoding)

type WithPayloads = Partial<Payload> & { will?: WithPayloads | null; broker?: WithPayloads }

/** The event, or a copy in which no payload is longer than this. One that is cut loses its decoded value. */
export function withPayloadsCut<Event extends object>(event: Event, most: number): Event {
  const { payload, encoding, payloadSize, will, broker } = event as WithPayloads
  let result = event
  if (will) result = { ...result, will: withPayloadsCut(will, most) }
  if (broker) result = { ...result, broker: withPayloadsCut(broker, most) }
  if (payload === undefined || Buffer.byteLength(payload, encoding) <= most) return result
  const bytes = Buffer.isBuffer(payload) ? payload : Buffer.from(payload, encoding)
  const cut = { encoding: undefined, ...encodePayload(bytes, most), payloadSize: payloadSize ?? bytes.length }
  return { ...result, ...cut, decoded: undefined }
}
