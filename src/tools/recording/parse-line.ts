import { randomUUID } from 'node:crypto'

export const BLANK = Symbol('blank')
export const NOT_JSON = Symbol('not JSON')

const LONG = 2 ** 20
const PAYLOAD_KEY = '"payload":"'
const QUOTE = 0x22

/**
 * Parses a line with a long payload in base64. JSON.parse would need the line as text and then copy the payload out of
 * it, so the payload is taken straight from the bytes, and a placeholder is parsed in its stead.
 */
function parseLong(bytes: Buffer): unknown {
  const lifted = new Map<string, string>()
  let rest = ''
  let copied = 0
  for (let at = bytes.indexOf(PAYLOAD_KEY); at >= 0; at = bytes.indexOf(PAYLOAD_KEY, at + 1)) {
    const start = at + PAYLOAD_KEY.length
    const end = bytes.indexOf(QUOTE, start)
    const payload = end - start < LONG ? undefined : bytes.toString('latin1', start, end)
    if (payload === undefined || /[^\w+/=]/.test(payload)) continue
    const placeholder = randomUUID()
    lifted.set(placeholder, payload)
    rest += bytes.toString('utf8', copied, start) + placeholder
    copied = end
  }
  const text = (rest + bytes.toString('utf8', copied)).trim()
  if (text === '') return BLANK
  const value = JSON.parse(text)
  for (const left = lifted.size > 0 ? [value] : []; left.length > 0; ) {
    const object = left.pop()
    for (const [key, field] of Object.entries(object)) {
      if (typeof field === 'object' && field !== null) left.push(field)
      else if (lifted.has(field as string)) object[key] = lifted.get(field as string)
    }
  }
  return value
}

export function parseLine(bytes: Buffer): unknown {
  try {
    if (bytes.length > LONG) return parseLong(bytes)
    // Trimming also takes off a byte-order mark.
    const text = bytes.toString().trim()
    return text === '' ? BLANK : JSON.parse(text)
  } catch {
    return NOT_JSON
  }
}
