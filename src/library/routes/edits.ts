// Finds out whether a handler edited its `data` in place, and writes back what it made of it.
import { attempt, type Eventually } from '../../runtime/eventually.ts'
import { isSchema } from '../typed-topics/payload.ts'
import type { Topic } from '../typed-topics/topic.ts'

const isObject = (value: unknown): value is Record<string, unknown> => typeof value === 'object' && value !== null

/** All that a value holds, as a flat list. It does not recurse, since devices choose the depth. */
export function fingerprint(value: unknown): unknown[] {
  const parts = [value]
  const seen = new Set<unknown>()
  for (let index = 0; index < parts.length; index++) {
    const part = parts[index]
    if (!isObject(part) || seen.has(part)) continue
    seen.add(part)
    if (ArrayBuffer.isView(part))
      parts.push(Buffer.from(part.buffer, part.byteOffset, part.byteLength).toString('latin1'))
    else if (part instanceof Date) parts.push(part.getTime())
    else if (part instanceof Map) for (const [key, item] of part) parts.push(key, item)
    else if (Array.isArray(part) || part instanceof Set) for (const item of part) parts.push(item)
    else for (const key of Object.keys(part)) parts.push(key, part[key])
    // Marks the end, or moving an item from one list to the next would go unseen.
    parts.push(fingerprint)
  }
  return parts
}

export function differs(value: unknown, before: unknown[]): boolean {
  const now = fingerprint(value)
  return now.length !== before.length || now.some((part, index) => !Object.is(part, before[index]))
}

/** Keys that only one side has do not count: a schema may strip unknown ones, and fill in defaults. */
function agree(edited: unknown, reread: unknown): boolean {
  if (!isObject(edited) || !isObject(reread)) return edited === reread || edited === undefined
  if (edited instanceof Date) return reread instanceof Date && edited.getTime() === reread.getTime()
  if (Array.isArray(edited) && edited.length !== reread.length) return false
  return Object.keys(edited).every((key) => !Object.hasOwn(reread, key) || agree(edited[key], reread[key]))
}

/**
 * What was edited in place is a schema's output, and a payload holds its input. Where the schema transforms, writing one
 * as the other would have it transformed twice, so this reads it back and compares.
 */
export function encodeEdited(topic: Topic, edited: unknown): Eventually<Buffer> {
  if (!isSchema(topic.payload)) return topic.encode(edited)
  return attempt(
    () => topic.encode(edited),
    (payload: Buffer) =>
      attempt(
        () => topic.decode(payload),
        (reread) => {
          if (agree(edited, reread)) return payload
          throw new TypeError(`the schema of ${topic.pattern} transforms its data, so set data instead of editing it`)
        },
      ),
  )
}
