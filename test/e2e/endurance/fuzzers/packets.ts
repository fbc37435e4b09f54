// Valid packets of every type, and their mutants.
import * as frames from '../../../support/frames.ts'
import { mutate } from './mutate.ts'

const { property, bytes, u32 } = frames
const WORDS = ['a', 'b', '', '7', 'é', '日本', '😀', '\ufeff', '$SYS', ' ', '__proto__', 'constructor', 'x'.repeat(130)]

export const word = (random) => random.pick(WORDS)
export const topic = (random) => random.list(1, 4, () => word(random)).join('/') || 'a'
const filter = (random) => random.pick(['', '$share/g/']) + topic(random) + random.pick(['', '/+', '/#'])
const some = (random, choices) => choices.filter(() => random.oneIn(3)).sort(() => random.below(3) - 1)
const users = (random) => random.list(0, 3, () => property.user(word(random), word(random)))

export const messageProperties = (random) =>
  some(random, [
    bytes([0x01, random.below(2)]),
    bytes([0x02], u32(random.below(2 ** 32))),
    property.contentType(word(random)),
    property.responseTopic(topic(random)),
    property.correlationData(random.bytes(random.below(9))),
    ...users(random),
    ...users(random),
  ])

export function publish(random, version, { delivery = true } = {}) {
  const properties = [
    ...messageProperties(random),
    ...some(random, [property.alias(1 + random.below(300))]),
    ...some(random, delivery ? [property.subscriptionId(1 + random.below(2 ** 28 - 1))] : []),
  ]
  const size = random.oneIn(30) ? random.pick([4090, 16_380]) + random.below(10) : random.below(140)
  const options = { qos: random.below(3), id: 1 + random.below(65_535), retain: random.oneIn(2), dup: random.oneIn(4) }
  return frames.publish(topic(random), Buffer.alloc(size, random.bytes(7)), { version, properties, ...options })
}

export function connect(random, version) {
  const will = { topic: topic(random), payload: word(random), qos: random.below(3), retain: random.oneIn(2) }
  const username = random.oneIn(2) ? word(random) : undefined
  return frames.connect({
    version,
    id: word(random),
    username,
    password: (username !== undefined || version === 5) && random.oneIn(2) ? random.bytes(5) : undefined,
    clean: random.oneIn(2),
    keepAlive: random.below(65_536),
    will: random.oneIn(2) ? { ...will, properties: messageProperties(random) } : undefined,
    properties: some(random, [
      property.sessionExpiry(60),
      property.receiveMaximum(9),
      property.maximumPacketSize(999),
      property.authMethod('m'),
      property.authData('d'),
      ...users(random),
    ]),
  })
}

export function control(random, version) {
  const id = 1 + random.below(65_535)
  const properties = some(random, [property.reason(word(random)), ...users(random)])
  const filters = random.list(1, 4, () => filter(random))
  const block = bytes(...properties)
  const reason = version === 5 ? random.pick([[], [0], bytes([0x87], frames.varint(block.length), block)]) : []
  return random.pick([
    () => connect(random, version),
    () => connect(random, version),
    () => frames.connack({ version, sessionPresent: random.oneIn(2), properties }),
    () => frames.frame(random.pick([0x40, 0x50, 0x62, 0x70]), frames.u16(id), reason),
    () => frames.subscribe(filters, { version, id, qos: random.below(3), properties: users(random) }),
    () => frames.unsubscribe(filters, { version, id }),
    () => frames.suback([0, 2, 0x80], { version, id, properties }),
    () => frames.unsuback([0, 0x11], { version, id }),
    () => frames.frame(0xe0, reason),
    () => frames.auth(0x18, property.authMethod('m'), ...properties),
    () => random.pick([frames.pingreq, frames.pingresp]),
  ])()
}

/** Still one whole frame, so that the change reaches the readers behind the framer. */
export function mutant(random, packet) {
  if (random.oneIn(5)) return packet
  const body = packet.subarray(1 + packet.findIndex((byte, at) => at > 0 && byte < 0x80))
  const first = random.oneIn(6) ? packet[0] ^ (1 << random.below(4)) : packet[0]
  return frames.frame(first, mutate(random, body))
}

/** The packet's frame in the middle of a larger buffer, where a read past its end finds bytes. */
export function embedded(random, packet) {
  const start = random.below(9)
  const body = start + 1 + packet.findIndex((byte, at) => at > 0 && byte < 0x80)
  return { buffer: bytes(random.bytes(start), packet, Buffer.alloc(40, 1)), start, body, end: start + packet.length }
}
