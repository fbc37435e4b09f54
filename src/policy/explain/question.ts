import { isIP } from 'node:net'
import type { Grant } from '../../chain/client.ts'
import type { Config } from '../../config/schema/index.ts'
import { subscriptionProblem } from '../../topics/shared.ts'
import { nameProblem } from '../../topics/validity.ts'
import { stringProblem } from '../../wire/encode.ts'
import type { QoS } from '../../wire/protocol.ts'
import type { AclAction } from '../acl/access-list.ts'

/** A request, and as much as is known of the client that makes it. */
export interface Question {
  action: AclAction
  /** As the device sees it. */
  topic: string
  qos?: QoS | undefined
  retain?: boolean | undefined
  clientId?: string | undefined
  username?: string | undefined
  /** As a hook would set it: it beats `tenants.from`. */
  tenant?: string | undefined
  attributes?: Record<string, unknown> | undefined
  address?: string | undefined
  /** The name of the listener that it came through. Default: the first. */
  listener?: string | undefined
  grants?: readonly Grant[] | undefined
}

/** Why no client could ask this; undefined when one could. */
export function questionProblem(question: Question, listeners: Config['listeners']): string | undefined {
  const { action, topic, address, listener } = question
  if (listener !== undefined && !listeners.some(({ name }) => name === listener)) {
    const names = listeners.flatMap(({ name }) => name ?? [])
    const known = names.length > 0 ? `use one of ${names.join(', ')}` : 'no listener has a name'
    return `the listener ${JSON.stringify(listener)} is not in the config; ${known}`
  }
  const problem = action === 'subscribe' ? subscriptionProblem(topic) : nameProblem(topic)
  if (problem) return `the ${action === 'subscribe' ? 'filter' : 'topic'} ${JSON.stringify(topic)} ${problem}`
  if (address !== undefined && !isIP(address)) return `${JSON.stringify(address)} is not an IP address`
  for (const key of ['clientId', 'username', 'tenant'] as const) {
    const flaw = stringProblem(question[key] ?? '')
    if (flaw) return `the ${key} ${flaw}`
  }
  return undefined
}
