import { hasString } from '../events/payload-text.ts'
import type { EventMessage, TapEvent } from '../events/types.ts'

/** The messages in an event: a publish or a will, and what a hook made of it if it changed the payload. */
export function messagesOf(event: TapEvent): Partial<EventMessage>[] {
  if (event.type === 'publish') return event.broker?.payload === undefined ? [event] : [event, event.broker]
  if (event.type === 'present') return event.will ? [event.will] : []
  return event.type === 'connect' ? [event.will, event.broker?.will].filter((will) => will != null) : []
}

/** Characters of base64, a multiple of 4. */
const SLICE = 2 ** 16

/** By slices, which overlap by the length of the text: the whole may be many megabytes. */
function hasBytes(base64: string | Buffer, text: string): boolean {
  // The tap leaves a long payload as a Buffer until it writes the line.
  if (typeof base64 !== 'string') return base64.includes(text)
  const overlap = Math.ceil(Buffer.byteLength(text) / 3) * 4
  for (let at = 0; at < base64.length; at += SLICE) {
    if (Buffer.from(base64.slice(at, at + SLICE + overlap), 'base64').includes(text)) return true
  }
  return false
}

function fits({ payload = '', encoding, decoded }: Partial<EventMessage>, text: string): boolean {
  if (encoding ? hasBytes(payload, text) : payload.includes(text)) return true
  if (!decoded || !('value' in decoded)) return false
  // In JSON, a string's quotes and backslashes are escaped.
  return JSON.stringify(decoded.value).includes(text) || (/["\\\p{Cc}]/u.test(text) && hasString(decoded.value, text))
}

/** Whether `text` is in a payload of the event, or in its decoded value as JSON. Case counts. Decode the event first. */
export const matchesGrep = (event: TapEvent, text: string): boolean =>
  messagesOf(event).some((message) => fits(message, text))
