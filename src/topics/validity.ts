const MAX_BYTES = 65_535
// The specification only advises against control characters [MQTT-1.5.4], but Mosquitto closes the connection on one and
// NATS drops its cluster links. With the `u` flag, \p{Cs} matches only a surrogate that lacks its other half.
const FORBIDDEN = /[\p{Cc}\p{Cs}]/u
const WILDCARD = /[+#]/
const MISPLACED_WILDCARD = /[^/][+#]|\+[^/]|#./su
const PLAIN_NAME = /^[ -"$-*,-~]+$/

function textProblem(text: string): string | undefined {
  if (text === '') return 'is empty'
  if (FORBIDDEN.test(text)) return 'holds a control character or invalid Unicode'
  if (Buffer.byteLength(text) > MAX_BYTES) return `is longer than ${MAX_BYTES} bytes`
  return undefined
}

/** Why `name` cannot be published to, as the end of a sentence ("is empty"); undefined when it can. */
export function nameProblem(name: string): string | undefined {
  if (name.length <= MAX_BYTES && PLAIN_NAME.test(name)) return undefined
  return textProblem(name) ?? (WILDCARD.test(name) ? 'holds a wildcard (+ or #)' : undefined)
}

/** Why `filter` cannot be subscribed to, as the end of a sentence; undefined when it can. */
export function filterProblem(filter: string): string | undefined {
  const misplaced = 'has a misplaced wildcard (+ and # stand for a whole level, and # only for the last)'
  return textProblem(filter) ?? (MISPLACED_WILDCARD.test(filter) ? misplaced : undefined)
}

export function countLevels(topic: string): number {
  let levels = 1
  for (let at = topic.indexOf('/'); at !== -1; at = topic.indexOf('/', at + 1)) levels++
  return levels
}
