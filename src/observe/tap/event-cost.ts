// How much work an event is, told from its packet without decoding it.
import type { Trace } from '../../session/context.ts'
import { Cursor } from '../../wire/cursor.ts'
import { frameOf } from '../../wire/framer.ts'
import { CONNECT, PUBLISH, SUBSCRIBE, UNSUBSCRIBE, type Version } from '../../wire/protocol.ts'

/** `quick` is encoded at once, and `slow` in turns. `excessive` would take too long even to decode, and becomes a gap. */
export type EventCost = 'quick' | 'slow' | 'excessive'

const QUICK_BYTES = 16_384
const QUICK_DENIALS = 100
/** Of all but a PUBLISH's payload. */
const MOST_BYTES = 2 ** 20
const MOST_PROPERTY_BYTES = 256 * 1024
const MOST_FILTERS = 10_000

function isExcessive(bytes: Buffer | undefined, version: Version): boolean {
  if (!bytes || bytes.length <= QUICK_BYTES) return false
  const first = bytes[0] as number
  const type = first >> 4
  const cursor = Cursor.body(frameOf(bytes))
  if (type === PUBLISH) {
    cursor.skip(cursor.u16() + (first & 0x06 ? 2 : 0))
    return version === 5 && cursor.varint() > MOST_BYTES
  }
  if (type !== SUBSCRIBE && type !== UNSUBSCRIBE)
    return bytes.length > (type === CONNECT ? MOST_BYTES : MOST_PROPERTY_BYTES)
  cursor.skip(2)
  if (version === 5) cursor.skip(cursor.varint())
  if (bytes.length > MOST_BYTES || cursor.at > MOST_PROPERTY_BYTES) return true
  for (let count = 0; !cursor.done; count++) {
    if (count === MOST_FILTERS) return true
    cursor.skip(cursor.u16() + (type === SUBSCRIBE ? 1 : 0))
  }
  return false
}

export function costOf({ received, sent, denials, deviceTopic = '' }: Trace, version: Version): EventCost {
  // An alias may stand for a long topic, and a short SUBACK may refuse long filters.
  let size = Math.max(received?.length ?? 0, sent?.length ?? 0, deviceTopic.length)
  if (denials.length > MOST_FILTERS) return 'excessive'
  for (const { topic = '' } of denials) size += topic.length
  if (size <= QUICK_BYTES && denials.length <= QUICK_DENIALS) return 'quick'
  return isExcessive(received, version) || (sent !== received && isExcessive(sent, version)) ? 'excessive' : 'slow'
}
