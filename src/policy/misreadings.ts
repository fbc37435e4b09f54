// What a broker reads differently from MQTT, in a topic or a filter. A rule that judged such a text could be sidestepped.
import { type BrokerKind, escapedCharacters } from '../config/broker-kinds.ts'
import type { BrokerConfig } from '../config/schema/transport.ts'
import { LONGEST_FIELD } from '../wire/encode.ts'
import { TopicEscape } from '../wire/topic-escape.ts'

export interface Misreading {
  readonly reason: string
  readonly rule: string
  /** NATS 2.10 reads it properly. */
  readonly onlyOldNats?: true
}

interface Check extends Misreading {
  readonly pattern: RegExp
  /** `broker.escape` does not help. */
  readonly despiteEscape?: true
}

const OF_KIND: Record<BrokerKind, Omit<Check, 'rule'>[]> = {
  rabbitmq: [
    { pattern: /\./, reason: 'RabbitMQ reads "." as "/"' },
    { pattern: /\*/, reason: 'RabbitMQ reads "*" as "+"' },
  ],
  nats: [
    { pattern: / /, reason: 'NATS takes no space in a topic' },
    { pattern: /(?:^|\/)[*>](?:\/|$)/, reason: 'NATS reads a level "*" or ">" as a wildcard' },
    { pattern: /^\$(?:JS|MQTT)(?:\/|$)/, reason: 'NATS keeps its own state under this topic', despiteEscape: true },
    { pattern: /\./, reason: 'NATS takes no "." in a topic before version 2.10', onlyOldNats: true },
  ],
  activemq: [
    { pattern: /,/, reason: 'ActiveMQ reads "," as the start of another destination' },
    { pattern: /\?/, reason: 'ActiveMQ reads "?" as the start of options' },
    { pattern: /^ | $/, reason: 'ActiveMQ removes spaces from both ends of a topic' },
  ],
}

const TOO_LONG = { reason: `escaped, the topic is longer than ${LONGEST_FIELD} bytes`, rule: 'escape' }

export interface Reading {
  /** Whether a comma is known to be harmless here, or is refused, or escaped. */
  readonly handlesCommas: boolean
  /** For a topic or a filter that will stand behind `prefix`. What holds for every version of NATS comes first. */
  of(text: string, prefix?: string): Misreading | undefined
  ofResponseTopic(text: string | undefined, prefix?: string): Misreading | undefined
}

function compile(broker: BrokerConfig): Reading {
  const { kind, reserved = '' } = broker
  const ofReserved = [...new Set(reserved)].map((character) => ({
    pattern: new RegExp(`\\x${character.charCodeAt(0).toString(16)}`),
    reason: `the broker does not take ${JSON.stringify(character)} as plain text`,
    rule: 'reserved',
  }))
  const ofKind = kind ? OF_KIND[kind].map((entry) => ({ ...entry, rule: kind })) : []
  const refused = (all: Check[]) => all.filter(({ despiteEscape }) => despiteEscape || !broker.escape)
  const inTopics = refused([...ofReserved, ...ofKind])
  // A reply to a topic with a comma would reach two destinations, and its sender may be exempt from all rules.
  const inResponseTopics = refused([...ofReserved, ...(kind === 'activemq' ? ofKind : [])])
  const codec = broker.escape ? new TopicEscape(escapedCharacters(broker)) : undefined

  function find(checks: Check[], text: string, prefix = ''): Misreading | undefined {
    for (const check of checks) if (check.pattern.test(text)) return check
    // Neither UTF-8 nor escaping makes more than three bytes of a code unit.
    if (!codec || 3 * (prefix.length + text.length) <= LONGEST_FIELD) return undefined
    const bytes = Buffer.from(prefix + text)
    return bytes.length + codec.growth(bytes) > LONGEST_FIELD ? TOO_LONG : undefined
  }

  return {
    handlesCommas: kind !== undefined || reserved.includes(','),
    of: (text, prefix) => find(inTopics, text, prefix),
    ofResponseTopic: (text, prefix) => (text === undefined ? undefined : find(inResponseTopics, text, prefix)),
  }
}

const readings = new WeakMap<BrokerConfig, Reading>()

export function readingOf(broker: BrokerConfig): Reading {
  let reading = readings.get(broker)
  if (!reading) {
    reading = compile(broker)
    readings.set(broker, reading)
  }
  return reading
}
