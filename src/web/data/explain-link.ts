import type { EventClient, EventDenial, PacketEvent } from '../../observe/events/types.ts'
import { linkTo, type Parameters } from './route.ts'
import { withoutGroup } from './selection.ts'

/** What `explain` does not run, such as a hook or a payload's schema, has only its refusal to tell. */
const EXPLAINED = ['acl', 'tenants']

export function clientParameters({ id, username, tenant, address, attributes = {} }: EventClient): Parameters {
  const json = Object.keys(attributes).length > 0 ? JSON.stringify(attributes) : undefined
  return { clientId: id, username, tenant, address, attributes: json }
}

function requestParameters(event: PacketEvent, { action, topic }: EventDenial): Parameters | undefined {
  if (event.type === 'subscribe') {
    const asked = event.filters.find(({ filter }) => withoutGroup(filter) === topic)
    return { action, topic: asked?.filter ?? topic, qos: asked?.qos.toString() }
  }
  if (action === 'receive') return { action, topic }
  const message = event.type === 'publish' ? event : action === 'will' && event.type === 'connect' && event.will
  if (!message) return undefined
  return { action: 'publish', topic, qos: String(message.qos), retain: message.retain ? 'true' : undefined }
}

/** The explain form, filled in with the request that was refused. */
export function explainLink(event: PacketEvent, denial: EventDenial): string | undefined {
  const request = denial.topic && EXPLAINED.includes(denial.by) && requestParameters(event, denial)
  return request ? linkTo('explain', { ...request, ...clientParameters(event.client) }) : undefined
}
