import type { BrokerKind } from '../../config/broker-kinds.ts'
import type { Link } from '../../wire/link.ts'
import { type NatsAge, NatsVersion } from '../../wire/nats-version.ts'
import type { QoS } from '../../wire/protocol.ts'
import type { OldBroker } from './link.ts'

// A NATS that does not answer is offered as one with QoS 1, which every version has.
const ofNats = (age: NatsAge): QoS => (age === 'new' ? 2 : 1)

/** The highest QoS of a broker, which a 3.1.1 CONNACK cannot say. */
export function maximumQoSOf(kind: BrokerKind | undefined, dial: () => Promise<Link>): OldBroker['maximumQoS'] {
  if (kind !== 'nats') return kind === 'rabbitmq' ? 1 : 2
  const version = new NatsVersion(dial)
  return () => {
    const age = version.age()
    return age instanceof Promise ? age.then(ofNats) : ofNats(age)
  }
}

/** NATS 2.10 sends a resumed session no PUBREL, so a client that waits for one never delivers a QoS 2 message. */
export const keptQoSOf = (kind: BrokerKind | undefined): QoS => (kind === 'nats' ? 1 : 2)
