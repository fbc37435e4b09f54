// What a viewer gets of an event. Fields are kept by name, so one that a later release adds is withheld until it is listed.
import type { EventDenial, EventProperties } from '../../observe/events/types.ts'

const KEPT = new Set(
  [
    ['type', 'time', 'direction', 'outcome', 'size', 'packetId', 'code', 'codes', 'filters'],
    ['topic', 'qos', 'retain', 'dup', 'payloadSize'],
    ['clientId', 'cleanStart', 'keepAlive', 'hasPassword', 'sessionPresent', 'grants'],
    ['client', 'connectedAt', 'subscriptions', 'cause', 'hint'],
  ].flat(),
)

/** These refuse by topics, names and sizes. A schema's or a hook's reason may quote the payload. */
const BLIND_TO_PAYLOADS = new Set(['acl', 'tenants', 'limits', 'bans'])
const ABOUT_A_MESSAGE = new Set(['publish', 'will', 'receive'])
/** For these causes, the reason may be a hook's words, or a refusal's. */
const IN_A_HOOKS_WORDS = new Set(['refused', 'kicked', 'unavailable'])

const WITHHELD_REASON = 'the reason is shown only to an operator, since it may quote a payload'

/** Texts and bytes may carry data. Flags, intervals and limits cannot. */
function numbersOf(properties: EventProperties): EventProperties {
  const isNumeric = (value: unknown): boolean => [value].flat().every((item) => typeof item === 'number')
  return Object.fromEntries(
    Object.entries(properties).filter(([name, value]) => name !== 'userProperties' && isNumeric(value)),
  )
}

function denialOf(denial: EventDenial, hooks: string[]): EventDenial {
  // One of the user's hooks may have a built-in's name.
  const isBlind = BLIND_TO_PAYLOADS.has(denial.by) && !hooks.includes(denial.by)
  if (isBlind || !ABOUT_A_MESSAGE.has(denial.action)) return denial
  const { action, topic, by, rule, code, shadow } = denial
  return { action, topic, by, rule, code, shadow, reason: WITHHELD_REASON }
}

/** A copy of an event or a will. Its `payload` is empty, and `payloadSize` has the size. `hooks` names the user's. */
export function withoutPayloads<Event extends object>(event: Event, hooks: string[]): Event {
  const given = event as Record<string, unknown>
  const copy: Record<string, unknown> = {}
  for (const [key, value] of Object.entries(given)) {
    if (value === undefined) continue
    if (KEPT.has(key) || (key === 'detail' && given.type === 'note')) copy[key] = value
    else if (key === 'will' || key === 'broker') copy[key] = value && withoutPayloads(value as object, hooks)
    else if (key === 'properties') copy[key] = numbersOf(value as EventProperties)
    else if (key === 'denials') copy[key] = (value as EventDenial[]).map((denial) => denialOf(denial, hooks))
    else if (key === 'reason') copy[key] = IN_A_HOOKS_WORDS.has(given.cause as string) ? WITHHELD_REASON : value
    else if (key === 'payload') {
      copy.payload = ''
      // A long payload is still a Buffer here.
      const size = Buffer.byteLength(value as string | Buffer, given.encoding as 'base64' | undefined)
      if (size > 0) copy.payloadSize ??= size
    }
  }
  return copy as Event
}
