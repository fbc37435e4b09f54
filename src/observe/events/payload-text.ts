// When a payload counts as text. It needs nothing of Node, so the page can use it.
import type { JsonValue } from './types.ts'

/** Escapes can triple the size of a text, which for a long one would pass the bound of a line. So that goes as base64. */
export const LONGEST_TEXT = 2 ** 20

export const hasControls = (text: string): boolean => /[^\P{Cc}\t\n\r]/u.test(text)

export const sizeOfBase64 = (text: string): number => (text.length / 4) * 3 - text.slice(-2).replace(/[^=]/g, '').length

export function bytesOfBase64(base64: string): Uint8Array {
  const binary = atob(base64)
  const bytes = new Uint8Array(binary.length)
  for (let at = 0; at < bytes.length; at++) bytes[at] = binary.charCodeAt(at)
  return bytes
}

/** The text of a payload that is in base64 only for its length. */
export function longText(base64: string): string | undefined {
  if (sizeOfBase64(base64) <= LONGEST_TEXT) return undefined
  try {
    const text = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true }).decode(bytesOfBase64(base64))
    return hasControls(text) ? undefined : text
  } catch {
    return undefined
  }
}

/** Whether `text` is in any string of a decoded value. */
export const hasString = (value: JsonValue, text: string): boolean =>
  typeof value === 'string'
    ? value.includes(text)
    : typeof value === 'object' && value !== null && Object.values(value).some((each) => hasString(each, text))
