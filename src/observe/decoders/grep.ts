import { decodePayload } from '../events/payload.ts'
import type { EventMessage, JsonValue, TapEvent } from '../events/types.ts'

/** The messages in an event: a publish or a will, and what a hook made of it if it changed the payload. */
export function messagesOf(event: TapEvent): Partial<EventMessage>[] {
  if (event.type === 'publish') return event.broker?.payload === undefined ? [event] : [event, event.broker]
  if (event.type === 'present') return event.will ? [event.will] : []
  return event.type === 'connect' ? [event.will, event.broker?.will].filter((will) => will != null) : []
}

function hasText(value: JsonValue, text: string): boolean {
  if (typeof value === 'string') return value.includes(text)
  return typeof value === 'object' && value !== null && Object.values(value).some((each) => hasText(each, text))
}

function fits({ payload = '', encoding, decoded }: Partial<EventMessage>, text: string): boolean {
  if (encoding ? decodePayload({ payload, encoding }).includes(text) : payload.includes(text)) return true
  if (!decoded || !('value' in decoded)) return false
  // In JSON, a string's quotes and backslashes are escaped.
  return JSON.stringify(decoded.value).includes(text) || (/["\\\p{Cc}]/u.test(text) && hasText(decoded.value, text))
}

/** Whether `text` is in a payload of the event, or in its decoded value as JSON. Case counts. Decode the event first. */
export const matchesGrep = (event: TapEvent, text: string): boolean =>
  messagesOf(event).some((message) => fits(message, text))
