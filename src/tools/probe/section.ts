import { BROKER_KINDS, type BrokerKind, isEscapable, RESERVED_BY } from '../../config/broker-kinds.ts'
import type { BrokerSection, Findings } from './findings.ts'
import type { TlsFiles } from './target.ts'

/** What every version of the broker misreads. MQTT has no way to ask a broker for its name. */
const TELLTALES: Record<BrokerKind, string> = { rabbitmq: '.*', nats: ' *>', activemq: ',?' }

function kindOf(characters: string[], { shared }: Findings): BrokerKind | undefined {
  // A kind refuses shared subscriptions.
  if (shared) return undefined
  const fitting = BROKER_KINDS.filter((kind) => [...TELLTALES[kind]].every((each) => characters.includes(each)))
  // NATS 2.9 misreads all that RabbitMQ does, and more.
  return fitting.includes('nats') ? 'nats' : fitting[0]
}

/** The `broker:` section for what was found. */
export function sectionFor(url: string, tls: TlsFiles, findings: Findings): BrokerSection {
  const characters = findings.misread?.map(({ character }) => character) ?? []
  const kind = kindOf(characters, findings)
  const reserved = characters.filter((character) => !kind || !RESERVED_BY[kind].includes(character)).join('')
  const files = Object.entries(tls).filter(([, path]) => path !== undefined)
  return {
    url,
    ...(files.length > 0 && { tls: Object.fromEntries(files) }),
    ...(findings.versions[5] === false && { version: '3.1.1' }),
    ...(kind && { kind }),
    ...(reserved && { reserved }),
    ...(characters.length > 0 && isEscapable(reserved) && { escape: true }),
  }
}
