export const BROKER_KINDS = ['rabbitmq', 'nats', 'activemq'] as const
export type BrokerKind = (typeof BROKER_KINDS)[number]

/**
 * The characters that some version of each broker misreads somewhere. Changing a list renames the topics that users of
 * `escape` have stored.
 */
export const RESERVED_BY: Record<BrokerKind, string> = { rabbitmq: '.*', nats: '. *>', activemq: ',? ' }

/** What `broker.reserved` may hold: the space, and ASCII punctuation but for MQTT's own `/`, `+` and `#`. */
export const RESERVABLE = ' !"$%&\'()*,-.:;<=>?@[\\]^_`{|}~'

/** An encoding begins with `%`, and wildcards would match a `$` topic whose `$` was encoded. */
export const isEscapable = (characters: string): boolean => !/[%$]/.test(characters)

interface Reservations {
  kind?: BrokerKind | undefined
  reserved?: string | undefined
  escape?: boolean | undefined
}

/** The characters that are encoded on the way to this broker. Empty without `escape`. */
export function escapedCharacters(broker: Reservations): string {
  return broker.escape ? (broker.kind ? RESERVED_BY[broker.kind] : '') + (broker.reserved ?? '') : ''
}
