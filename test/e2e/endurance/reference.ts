import { type Packet, parser } from 'mqtt-packet'

/** One whole packet as mqtt-packet reads it. Undefined where it refuses. */
export function referenceRead(bytes, version) {
  let packet: Packet | undefined
  let refused = false
  const reader = parser(bytes[0] >> 4 === 1 ? {} : { protocolVersion: version })
  reader.on('error', () => {
    refused = true
  })
  reader.on('packet', (parsed) => {
    packet ??= parsed
  })
  try {
    reader.parse(Buffer.from(bytes))
  } catch {
    return undefined
  }
  return refused ? undefined : packet
}
