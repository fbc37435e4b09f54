// An event in words. It needs nothing of Node, so the page can use it. What it returns still holds a device's own text.

import { counted, formatAge, formatSize } from '../../runtime/text/quantities.ts'
import { codeName } from '../../wire/reason-names.ts'
import { bytesOfBase64, hasControls, LONGEST_TEXT, longText, sizeOfBase64 } from './payload-text.ts'
import type {
  ClientEvent,
  ConnectEvent,
  Decoded,
  EventDenial,
  EventFilter,
  EventMessage,
  EventProperties,
  GapEvent,
  JsonValue,
  PacketEvent,
  Payload,
  PublishEvent,
} from './types.ts'

type Words = (string | false | undefined | null)[]

const join = (words: Words, between = ' '): string => words.filter(Boolean).join(between)

export const versionName = (version: number): string => (version === 5 ? '5' : version === 4 ? '3.1.1' : '3.1')

export const addressOf = ({ address, port }: { address: string; port: number }): string =>
  address.includes(':') ? `[${address}]:${port}` : `${address}:${port}`

/** In quotes where it could be taken for several words, or for none. */
export const word = (text: string): string => (/^[^\s"]+$/.test(text) ? text : JSON.stringify(text))

export const clip = (text: string, most: number): string => (text.length > most ? `${text.slice(0, most)}…` : text)

/** JSON on one line, with its numbers and keys as they were written. Undefined for other text. */
function compactJson(text: string): string | undefined {
  if (!/^\s*[[{\d-]|^\s*(true|false|null)\s*$/.test(text)) return undefined
  try {
    JSON.parse(text)
  } catch {
    return undefined
  }
  // Inside a JSON string, these characters are always escaped.
  return text.replace(/[\t\r\n]\s*/g, '').trim()
}

function hex(base64: string, most: number): string {
  const bytes = atob(base64.slice(0, Math.ceil(most / 3) * 4)).slice(0, most)
  return bytes.replace(/./gs, (byte) => byte.charCodeAt(0).toString(16).padStart(2, '0'))
}

const LONGEST_CHARACTER = 4

/** A multiple of 4, so that each slice is base64 by itself. */
const SLICE = 2 ** 15

/** At least `size` bytes of a payload, if all of it is text. It goes by slices: the whole would take several copies. */
function textAtStart(base64: string, size: number): string | undefined {
  const decoder = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true })
  let start = ''
  try {
    for (let at = 0; at < base64.length; at += SLICE) {
      const text = decoder.decode(bytesOfBase64(base64.slice(at, at + SLICE)), { stream: at + SLICE < base64.length })
      if (hasControls(text)) return undefined
      if (start.length < size) start += text
    }
    return start
  } catch {
    return undefined
  }
}

/** As JSON, as text in quotes, or in hex, in about `width` characters. */
export function describePayload({ payload, encoding, payloadSize }: Payload, width: number): string {
  if (encoding) {
    const size = payloadSize ?? sizeOfBase64(payload)
    const isClipped = sizeOfBase64(payload) > Math.max(LONGEST_TEXT, width * LONGEST_CHARACTER)
    const text = isClipped ? textAtStart(payload, width * LONGEST_CHARACTER) : longText(payload)
    if (text !== undefined)
      return describePayload({ payload: text, payloadSize: isClipped ? size : payloadSize }, width)
    const digits = hex(payload, Math.ceil(width / 2))
    return `hex ${digits}${digits.length < 2 * size ? '…' : ''} (${formatSize(size)})`
  }
  if (payload === '') return payloadSize ? `(${formatSize(payloadSize)}, not shown)` : '(empty)'
  const shown = compactJson(payload) ?? JSON.stringify(payload.slice(0, width + 1))
  if (shown.length <= width && payloadSize === undefined) return shown
  return `${shown.slice(0, width)}… (${formatSize(payloadSize ?? new TextEncoder().encode(payload).length)})`
}

/** Sparkplug's metrics as `name=value`. One whose birth is unknown has its alias for a name. */
function describeMetrics(value: JsonValue): string | undefined {
  const { seq, metrics } = Object(value)
  if (!Array.isArray(metrics) || metrics.length === 0) return undefined
  const pairs = metrics.map((metric) => {
    const { name, alias, value = null } = Object(metric)
    return `${typeof name === 'string' ? word(name) : `alias:${JSON.stringify(alias ?? null)}`}=${JSON.stringify(value)}`
  })
  return join([typeof seq === 'number' && `seq ${seq}`, ...pairs], ', ')
}

/** The decoded value where there is one, and otherwise the payload, with the reason why it did not decode. */
export function describeContent(message: Payload & { decoded?: Decoded | undefined }, width: number): string {
  const { decoded } = message
  if (!decoded) return describePayload(message, width)
  if ('error' in decoded)
    return `${describePayload(message, width)} (not decoded as ${decoded.format}: ${decoded.error})`
  const metrics = decoded.format === 'sparkplug' ? describeMetrics(decoded.value) : undefined
  return `${decoded.format} ${clip(metrics ?? JSON.stringify(decoded.value), width)}`
}

function describeProperties(properties: EventProperties | undefined, width: number): string {
  const { userProperties = [], correlationData, ...others } = properties ?? {}
  const all = [
    ...Object.entries(others).map(([name, value]) => `${name}=${word(String(value))}`),
    correlationData !== undefined && `correlationData=${hex(correlationData, width)}`,
    ...userProperties.map(([name, value]) => `${word(name)}: ${word(value)}`),
  ]
  const text = join(all, ', ')
  return text && `[${clip(text, width)}]`
}

const flagsOf = ({ qos, retain }: EventMessage): Words => [qos > 0 && `qos ${qos}`, retain && 'retain']

const describeMessage = (message: EventMessage, width: number): string =>
  join([
    word(message.topic),
    ...flagsOf(message),
    describeProperties(message.properties, width),
    describeContent(message, width),
  ])

function describeFilter({ filter, qos, noLocal, retainAsPublished, retainHandling }: Partial<EventFilter>): string {
  return join([
    word(filter ?? ''),
    Boolean(qos) && `qos ${qos}`,
    noLocal && 'no-local',
    retainAsPublished && 'retain-as-published',
    Boolean(retainHandling) && `retain-handling ${retainHandling}`,
  ])
}

/** One value, or `before → after` in the order of the packet's way. */
function change({ direction }: PacketEvent, atDevice: string, atBroker: string): string {
  if (atDevice === atBroker) return atDevice
  const [before, after] = direction === 'up' ? [atDevice, atBroker] : [atBroker, atDevice]
  return `${before || 'none'} → ${after || 'none'}`
}

/** How a part of the packet reads on both sides. */
function both<Event extends PacketEvent>(event: Event, describe: (side: Event) => string): string {
  return event.broker ? change(event, describe(event), describe(onBrokerSide(event))) : describe(event)
}

function publishWords(event: PublishEvent, width: number): Words {
  return [
    both(event, ({ topic }) => topic && word(topic)),
    event.qos > 0 && `qos ${event.qos} #${event.packetId}`,
    both(event, ({ retain }) => (retain ? 'retain' : '')),
    event.dup && 'dup',
    both(event, ({ properties }) => describeProperties(properties, width)),
    both(event, (side) => describeContent(side, width)),
  ]
}

function whoWords({ client }: ClientEvent): Words {
  return [
    `MQTT ${versionName(client.version)} from ${addressOf(client)}`,
    client.username !== undefined && `user ${word(client.username)}`,
  ]
}

function connectWords(event: ConnectEvent, width: number): Words {
  const id = both(event, ({ clientId }) => word(clientId))
  const will = both(event, (side) => (side.will ? describeMessage(side.will, width) : ''))
  const words = [
    ...whoWords(event),
    id !== word(event.client.id) && `id ${id}`,
    event.hasPassword && 'with a password',
    event.cleanStart ? 'clean start' : 'resumes its session',
    `keep-alive ${event.keepAlive}s`,
    will && `will ${will}`,
  ]
  return [join(words, ', ')]
}

function packetWords(event: PacketEvent, width: number): Words {
  const named = (code: number): string => codeName(event.type, code, event.client.version)
  switch (event.type) {
    case 'connect':
      return connectWords(event, width)
    case 'connack':
      return [named(event.code), event.sessionPresent && '(session present)']
    case 'subscribe':
    case 'unsubscribe':
      return [`#${event.packetId}`, both(event, ({ filters }) => filters.map(describeFilter).join(', '))]
    case 'suback':
    case 'unsuback':
      return [`#${event.packetId}`, event.codes.map(named).join(', ')]
    case 'puback':
    case 'pubrec':
    case 'pubrel':
    case 'pubcomp':
      return [`#${event.packetId}`, event.code !== 0 && named(event.code)]
    case 'disconnect':
    case 'auth':
      return [both(event, ({ code }) => named(code))]
    default:
      return []
  }
}

/** A packet's fields as the broker's side has them. */
export function onBrokerSide<Event extends PacketEvent>(event: Event): Event {
  const { broker = {} } = event
  const payload = 'payload' in broker && { encoding: undefined, payloadSize: undefined, decoded: undefined }
  return { ...event, ...payload, ...broker }
}

/** What happened, without the time, the client, the type and the refusals. `width` bounds each payload. */
export function describeEvent(event: ClientEvent, width: number): string {
  if (event.type === 'closed') return join([`${event.reason} (${event.cause})`, event.hint], '; ')
  if (event.type === 'note') return `${event.code}: ${event.detail}`
  if (event.type === 'publish') return join(publishWords(event, width))
  if (event.type === 'present') {
    const { subscriptions, will, time, connectedAt } = event
    const words = [
      ...whoWords(event),
      `connected for ${formatAge(time - connectedAt)}`,
      event.sessionPresent && 'session present',
      will && `will ${describeMessage(will, width)}`,
      subscriptions.length > 0 && `subscribed to ${clip(subscriptions.map(describeFilter).join(', '), width)}`,
    ]
    return join(words, ', ')
  }
  return join([...packetWords(event, width), 'properties' in event && describeProperties(event.properties, width)])
}

/** `denied by acl, rule no-secrets: not authorized (a deny rule matches)`. It names the filter, where there may be several. */
export function describeDenial(
  { action, topic, by, rule, reason, detail, shadow }: EventDenial,
  type?: string,
): string {
  const isPlain = type === 'publish' || topic === undefined
  const subject = !isPlain && `${action} ${word(topic)}`
  const verdict = join([subject, shadow ? 'would be denied by' : 'denied by', by])
  return `${join([verdict, rule && `rule ${rule}`], ', ')}: ${join([reason, detail && `(${detail})`])}`
}

const GAP_CAUSES = new Map([
  ['slow', 'the watcher was too slow'],
  ['rate', 'over the rate that was asked for'],
  ['size', 'too large for a line'],
  ['disk', 'the disk was too slow, or could not be written'],
  ['sampled', 'history keeps only a sample of a burst'],
  ['evicted', 'history has given them up for newer ones'],
  ['fault', 'mproxy could not encode them'],
])

export function describeGap({ missed, cause, clientId, tenant }: GapEvent): string {
  const whose = clientId ? ` of ${word(tenant === undefined ? clientId : `${tenant}:${clientId}`)}` : ''
  return `missed ${counted(missed, 'event')}${whose}: ${GAP_CAUSES.get(cause) ?? cause}`
}
