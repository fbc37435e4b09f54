import type { Trace } from '../../session/context.ts'
import { readConnect } from '../../wire/connect.ts'
import { Cursor } from '../../wire/cursor.ts'
import { frameOf } from '../../wire/framer.ts'
import * as wire from '../../wire/protocol.ts'
import { costOf } from '../tap/event-cost.ts'
import { typeOf } from '../tap/session-events.ts'

/** Of a packet's topics, and of its properties. One with more is counted, and not kept. */
export const LONGEST_HEAD = 4096

/** A large payload takes no time, since it is cut; nor does a large password, which is not looked at. */
export function isQuick(trace: Trace, version: wire.Version): boolean {
  if (costOf(trace, version) === 'quick') return true
  const type = typeOf(trace)
  const { received, sent, deviceTopic = '', brokerTopic = '' } = trace
  if (type !== wire.PUBLISH && type !== wire.CONNECT) return false
  const fits = (packet: Buffer | undefined) => !packet || propertiesSize(packet, version) <= LONGEST_HEAD
  return deviceTopic.length + brokerTopic.length <= LONGEST_HEAD && fits(received) && fits(sent)
}

/** Of a PUBLISH, or of a CONNECT with its will. */
function propertiesSize(packet: Buffer, version: wire.Version): number {
  if (version < 5) return 0
  const frame = frameOf(packet)
  const first = packet[0] as number
  const cursor = Cursor.body(frame)
  if (first >> 4 === wire.PUBLISH) {
    cursor.skip(cursor.u16() + (first & 0x06 ? 2 : 0))
    return cursor.varint()
  }
  const { properties, will } = readConnect(frame)
  return properties.bytes.length + (will?.properties.bytes.length ?? 0)
}
