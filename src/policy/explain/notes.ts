import { formatPlace } from '../../config/problem.ts'
import type { Config } from '../../config/schema/index.ts'
import { overlaps } from '../../topics/containment.ts'
import { matches } from '../../topics/match.ts'
import type { AccessList } from '../acl/access-list.ts'
import { DROPS, hasAll, REACHES_DOLLAR } from '../acl/kinds.ts'
import { filtersFor } from '../acl/rule.ts'
import { allHold } from '../matcher.ts'
import type { Identity } from '../template.ts'
import { NOBODYS_ADDRESS } from './offline.ts'
import type { Question } from './question.ts'

const MAX_EXCEPTIONS = 5

export const EMQX_DELIVERY =
  'the service was asked about subscribing to this topic; a delivery also passes if it fits a subscription that the service granted'

/** What the answer rests on that the config and the question do not tell. */
export function unknowns(config: Config, { variables }: AccessList, question: Question, hasHooks: boolean): string[] {
  const { auth, listeners, broker } = config
  const { clientId, username, address, grants, listener } = question
  const kinds = new Set(listeners.map((listener) => (listener.broker ?? broker).kind))
  const notes = [
    hasHooks && 'hooks were not run: they may refuse this, rewrite it, or change who the client is',
    (auth?.jwt || auth?.http || hasHooks) &&
      !grants &&
      'the client is taken to bring no grants; those of a token, an HTTP reply or a hook come before every allow rule',
    auth && !auth.anonymous && username === undefined && 'no username was given, and auth.anonymous is off',
    clientId === undefined && variables.has('clientId') && 'rules use the client id, and none was given',
    address === undefined &&
      variables.has('address') &&
      `rules use the address, and none was given: ${NOBODYS_ADDRESS} stands in`,
    listener === undefined &&
      listeners.length > 1 &&
      variables.has('listener') &&
      'rules use the listener, and none was given: the first stands in',
    listener === undefined &&
      kinds.size > 1 &&
      'the listeners’ brokers differ in kind; this answer is for the first listener',
  ]
  return notes.filter((note) => typeof note === 'string')
}

export function schemaNotes({ schemas }: Config, topic: string): string[] {
  const applying = schemas.filter((entry) => matches(entry.topic, topic))
  return applying.map(({ schema }) => `the payload must also fit ${formatPlace({ file: schema })}`)
}

/** The parts of a granted subscription that a deny holds back. */
export function exceptions({ rules }: AccessList, identity: Identity, filter: string): string[] {
  return rules
    .filter(({ bits, conditions }) => hasAll(bits, DROPS) && allHold(conditions, identity))
    .flatMap(({ topics, bits, decision }) =>
      topics
        .flatMap((topic) => filtersFor(topic, identity, true, filter))
        .filter((denied) => overlaps(denied, filter, { reachesDollar: hasAll(bits, REACHES_DOLLAR) }))
        .map((denied) => `each delivery is judged too, and ${decision.rule} denies ${JSON.stringify(denied)}`),
    )
    .slice(0, MAX_EXCEPTIONS)
}
