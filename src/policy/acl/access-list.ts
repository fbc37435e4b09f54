import type { Grant } from '../../chain/client.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import { mapInSteps, runAtOnce, type Steps } from '../../runtime/steps.ts'
import { splitShared } from '../../topics/shared.ts'
import type { QoS } from '../../wire/protocol.ts'
import { type Identity, type Variable, variablesOf } from '../template.ts'
import { OVER_LIMIT, startCounting, stopCounting } from '../work-limit.ts'
import { ASK_SERVICE, type Decision, decision, OVERLAP_DETAIL } from './decision.ts'
import { askGrants, type Grants, prepareGrants } from './grants.ts'
import { DROPS, PLAIN_SUBSCRIBE, PUBLISH, publishKind, RECEIVE, SHARED_SUBSCRIBE, subscribeKind } from './kinds.ts'
import { isReserved, MosquittoFile } from './mosquitto-file.ts'
import { nativeRules } from './native-rules.ts'
import { grantByOverlap } from './overlap.ts'
import { hasWildcard, type Match, type Rule, topicVariables } from './rule.ts'
import { RuleIndex } from './rule-index.ts'

/** A will is a publish; `receive` is a delivery from the broker. */
export type AclAction = 'publish' | 'subscribe' | 'receive'

export interface Subject extends Identity {
  readonly grants?: readonly Grant[] | undefined
}

const NO_ACL = decision(true, 'default', 'there is no acl section')
const NO_RULE = decision(false, 'default', 'no rule allows it')
const NO_GRANT = decision(false, 'default', 'none of the client’s grants allows it')
const ANY_SUBSCRIPTION = decision(
  true,
  'file',
  'a Mosquitto file grants any plain subscription, and judges each delivery',
)
const RESERVED = decision(false, 'file', 'with a Mosquitto file, nobody publishes to $SYS or $share')

const TOO_MUCH_WORK = decision(
  false,
  'default',
  'the decision takes too much work: the client’s id, attributes or topic are too large for this many patterns',
)

const first = (a: Match | undefined, b: Match | undefined) => (a && (!b || a.rank < b.rank) ? a : b)

const overlapping = ({ decision }: Match): Decision => ({ ...decision, detail: OVERLAP_DETAIL })

/** A request as the ACL sees it: its kind, and for a shared subscription the filter inside. */
export function toRequest(action: AclAction, topic: string, qos: QoS = 0, retain = false) {
  if (action !== 'subscribe') return { kind: action === 'publish' ? publishKind(qos, retain) : RECEIVE, topic }
  const { share, filter } = splitShared(topic)
  return { kind: subscribeKind(qos, share !== undefined), topic: filter }
}

interface Compiled {
  indexed: readonly Rule[]
  index: RuleIndex
  file: MosquittoFile | undefined
  variables: ReadonlyMap<string, Variable>
}

function* compile(loaded: LoadedConfig): Steps<Compiled> {
  const path = loaded.config.acl?.file
  const native = yield* mapInSteps(yield* nativeRules(loaded), ({ bits, topics, conditions, decision }, rank): Rule => {
    return { rank, bits, topics, conditions, decision }
  })
  const file =
    path === undefined
      ? undefined
      : yield* MosquittoFile.parse(loaded.readText(path, ['acl', 'file']), path, native.length)
  const indexed = native.concat(file?.indexed ?? [])
  const variables = new Map<string, Variable>()
  const note = (found: readonly Variable[]) => {
    for (const each of found) variables.set(each.name, each)
  }
  for (const { topics, conditions } of indexed) {
    yield* mapInSteps(topics, (topic) => note(topicVariables(topic)))
    for (const { field, patterns } of conditions) {
      note([field])
      yield* mapInSteps(patterns, (pattern) => note(pattern.flatMap(variablesOf)))
    }
    yield
  }
  note(file?.variables ?? [])
  return { indexed, index: yield* RuleIndex.inSteps(indexed), file, variables }
}

/** A config's `acl` section, compiled. The constructor reads the Mosquitto file, and throws a ConfigError. */
export class AccessList {
  /** What the rules read of a client, by name. */
  readonly variables: ReadonlyMap<string, Variable>
  readonly #mode: 'absent' | 'enforce' | 'shadow'
  readonly #indexed: readonly Rule[]
  readonly #index: RuleIndex
  readonly #file: MosquittoFile | undefined
  readonly #filters: boolean
  readonly #hasService: boolean
  #rules: readonly Rule[] | undefined

  constructor(loaded: LoadedConfig, compiled = runAtOnce(compile(loaded))) {
    this.variables = compiled.variables
    this.#mode = loaded.config.acl?.mode ?? 'absent'
    this.#indexed = compiled.indexed
    this.#index = compiled.index
    this.#file = compiled.file
    this.#filters = loaded.config.acl?.subscriptions === 'filter'
    this.#hasService = loaded.config.acl?.http !== undefined
  }

  static *inSteps(loaded: LoadedConfig): Steps<AccessList> {
    return new AccessList(loaded, yield* compile(loaded))
  }

  /**
   * By rank: the denies of `acl.rules`, its allows, and then the Mosquitto file. For `check` and `explain`: with a large
   * file, the first use takes long.
   */
  get rules(): readonly Rule[] {
    this.#rules ??= [...this.#indexed, ...(this.#file?.others() ?? [])].sort((a, b) => a.rank - b.rank)
    return this.#rules
  }

  /** `topic` is valid, and as the device sees it; a subscription's may start with `$share/GROUP/` or `$queue/`. */
  decide(subject: Subject, action: AclAction, topic: string, qos?: QoS, retain?: boolean): Decision {
    const request = toRequest(action, topic, qos, retain)
    const grants = subject.grants === undefined ? undefined : prepareGrants(subject.grants, subject)
    return this.judge(subject, grants, request.kind, request.topic)
  }

  /** `decide`, for a caller that keeps the prepared grants. */
  judge(identity: Identity, grants: Grants | undefined, kind: number, topic: string): Decision {
    startCounting()
    try {
      return this.#judge(identity, grants, kind, topic)
    } catch (error) {
      if (error !== OVER_LIMIT) throw error
      return this.#mode === 'shadow' && !grants ? { ...TOO_MUCH_WORK, shadow: true } : TOO_MUCH_WORK
    } finally {
      stopCounting()
    }
  }

  /** Whether what the service does not allow passes all the same. As with rules, it does not for a client with grants. */
  shadowsService({ grants }: Subject): boolean {
    return this.#mode === 'shadow' && grants === undefined
  }

  #judge(identity: Identity, grants: Grants | undefined, kind: number, topic: string): Decision {
    const byOverlap = this.#filters && (kind & PLAIN_SUBSCRIBE) !== 0 && hasWildcard(topic)
    const granted = grants && askGrants(grants, kind, topic, byOverlap)
    if (this.#mode === 'absent') return grants ? (granted ?? NO_GRANT) : NO_ACL
    const ruled = this.#askRules(identity, kind, topic)
    const denyRuleMatches = ruled.source === 'rules' && !ruled.allowed
    let answer = denyRuleMatches ? ruled : (granted ?? ruled)
    if (answer === NO_RULE && byOverlap) answer = grantByOverlap(this.#indexed, identity, kind, topic) ?? answer
    if (answer === NO_RULE && this.#hasService) return ASK_SERVICE
    if (answer.allowed || this.#mode === 'enforce') return answer
    // Trying rules out must not open anything: only what would pass without the acl section passes.
    if (grants && !granted?.allowed) return granted ?? NO_GRANT
    return { ...answer, shadow: true }
  }

  #askRules(identity: Identity, kind: number, topic: string): Decision {
    const file = this.#file
    const rule = first(this.#index.containing(identity, kind, topic), file?.find(identity.username, kind, topic, false))
    if (kind & SHARED_SUBSCRIBE) {
      const dropping = first(
        this.#index.dropping(identity, topic, rule),
        file?.find(identity.username, DROPS, topic, true),
      )
      if (dropping && (!rule || dropping.rank < rule.rank)) return overlapping(dropping)
    }
    if (!rule) return file && kind & PLAIN_SUBSCRIBE ? ANY_SUBSCRIPTION : NO_RULE
    return kind & PUBLISH && rule.decision.source === 'file' && isReserved(topic) ? RESERVED : rule.decision
  }
}
