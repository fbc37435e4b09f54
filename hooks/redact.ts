// Takes fields out of JSON payloads, at any depth, before the broker sees them. What is not JSON is refused, since
// nobody can tell what it holds.
//
//   hooks:
//     - { module: ./hooks/redact.ts, options: { topic: patients/#, fields: [name, birthday] } }
//
// Put it after any hook that rewrites topics or payloads.
import { defineHook, routes, topic } from 'mproxy'

export default defineHook<{ topic: string; fields: string[] }>(({ topic: pattern, fields }) => {
  if (!Array.isArray(fields) || fields.length === 0 || fields.some((field) => typeof field !== 'string')) {
    throw new Error('options.fields must be a list of names')
  }
  const redact = (value: unknown): unknown => {
    if (Array.isArray(value)) return value.map(redact)
    if (typeof value !== 'object' || value === null) return value
    const kept = Object.entries(value).filter(([name]) => !fields.includes(name))
    return Object.fromEntries(kept.map(([name, inner]) => [name, redact(inner)]))
  }
  return routes({ name: 'redact' }).authPublish(
    topic(pattern, 'json'),
    (routed) => {
      // Written anew even where nothing was found: of two fields with one name, JSON.parse shows only the last.
      if (routed.data !== undefined) routed.data = redact(routed.data)
    },
    { clears: true },
  )
})
