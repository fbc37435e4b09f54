// The events that `show` was asked for, decoded.
import { messagesOf } from '../../observe/decoders/grep.ts'
import { type Decoders, matchesGrep } from '../../observe/decoders/index.ts'
import { decodePayload } from '../../observe/events/payload.ts'
import type { ClientEvent, GapEvent, TapEvent } from '../../observe/events/types.ts'
import type { Period } from './files.ts'
import type { Recording } from './reader.ts'

export interface SelectOptions extends Period {
  takes(event: ClientEvent): boolean
  takesGap(gap: GapEvent): boolean
  grep: string | undefined
  /** Undefined where nothing would show a decoded value. */
  decoders: Decoders | undefined
  /** Otherwise a value that is in the recording stays: the proxy had its config, and had seen the births. */
  decodesAgain: boolean
}

const hasValue = (event: ClientEvent): boolean => messagesOf(event).some(({ decoded }) => decoded && 'value' in decoded)

function lacksBirth(event: ClientEvent): boolean {
  if (event.type !== 'publish' || event.decoded?.format !== 'sparkplug' || !('value' in event.decoded)) return false
  const { metrics } = Object(event.decoded.value)
  return Array.isArray(metrics) && metrics.some((metric) => !metric?.name || !metric.type)
}

async function findBirths(recording: Recording, { births }: Decoders): Promise<void> {
  for await (const event of recording.earlierPublishes('BIRTH/')) {
    const { client, topic, time, outcome, payloadSize } = event
    if (outcome === 'dropped') continue
    births.note(client.tenant, topic, payloadSize === undefined ? decodePayload(event) : undefined, time)
  }
}

/** An event's payload is valid until the next event is taken. */
export async function* selectEvents(recording: Recording, options: SelectOptions): AsyncGenerator<TapEvent> {
  const { since = 0, until = Number.POSITIVE_INFINITY, takes, takesGap, grep, decoders, decodesAgain } = options
  const decoder = decoders?.reader()
  let hasSearched = false
  for await (const event of recording) {
    const isInPeriod = event.time >= since && event.time <= until
    if (event.type === 'gap') {
      if (isInPeriod && takesGap(event)) yield event
      continue
    }
    const isTaken = takes(event) && isInPeriod
    if (!isTaken || (!decodesAgain && hasValue(event))) decoder?.note(event)
    else if (decoders && decoder?.applies(event)) {
      await decoder.decode(event)
      if (!hasSearched && lacksBirth(event)) {
        hasSearched = true
        await findBirths(recording, decoders)
        await decoder.decode(event)
      }
    }
    if (isTaken && (grep === undefined || matchesGrep(event, grep))) yield event
    // V8 keeps old values in the frames of waiting functions, which held up to three long payloads at once.
    for (const message of messagesOf(event)) message.payload = ''
  }
}
