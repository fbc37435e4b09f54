import type { PacketEvent } from '../../observe/events/types.ts'

/** The packet as the broker has it. */
export function atBroker<Event extends PacketEvent>(event: Event): Event {
  const { broker } = event
  const ofPayload = broker && 'payload' in broker && { encoding: undefined, payloadSize: undefined, decoded: undefined }
  return { ...event, ...ofPayload, ...broker }
}

/** A tenant's prefix is on all of its packets, so that alone is not worth pointing out in a list. */
export function isRewritten(event: PacketEvent): boolean {
  const { tenant } = event.client
  if (!event.broker || tenant === undefined) return event.broker !== undefined
  if (event.type !== 'publish') return false
  const { topic, ...others } = event.broker
  return Object.keys(others).length > 0 || !topic?.endsWith(`${tenant}/${event.topic}`)
}
