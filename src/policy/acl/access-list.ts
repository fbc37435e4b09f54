import type { Grant } from '../../chain/client.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import { splitShared } from '../../topics/shared.ts'
import type { QoS } from '../../wire/protocol.ts'
import type { Identity, Variable } from '../template.ts'
import { type Decision, decision, OVERLAP_DETAIL } from './decision.ts'
import { askGrants, type Grants, prepareGrants } from './grants.ts'
import { PLAIN_SUBSCRIBE, PUBLISH, publishKind, RECEIVE, SHARED_SUBSCRIBE, subscribeKind } from './kinds.ts'
import { isReserved, mosquittoRules } from './mosquitto-file.ts'
import { nativeRules } from './native-rules.ts'
import { type Rule, ruleVariables } from './rule.ts'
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

const overlapping = ({ decision }: Rule): Decision => ({ ...decision, detail: OVERLAP_DETAIL })

/** A request as the ACL sees it: its kind, and for a shared subscription the filter inside. */
export function toRequest(action: AclAction, topic: string, qos: QoS = 0, retain = false) {
  if (action !== 'subscribe') return { kind: action === 'publish' ? publishKind(qos, retain) : RECEIVE, topic }
  const { share, filter } = splitShared(topic)
  return { kind: subscribeKind(qos, share !== undefined), topic: filter }
}

/** A config's `acl` section, compiled. The constructor reads the Mosquitto file, and throws a ConfigError. */
export class AccessList {
  /** By rank: the denies of `acl.rules`, its allows, and then the Mosquitto file. */
  readonly rules: readonly Rule[]
  /** What the rules read of a client, by name. */
  readonly variables: ReadonlyMap<string, Variable>
  readonly #mode: 'absent' | 'enforce' | 'shadow'
  readonly #hasFile: boolean
  readonly #index: RuleIndex

  constructor(loaded: LoadedConfig) {
    const { mode = 'absent', file } = loaded.config.acl ?? {}
    const native = nativeRules(loaded)
    const lines = file === undefined ? [] : mosquittoRules(loaded.readText(file, ['acl', 'file']), file)
    this.rules = [...native, ...lines].map(({ bits, topics, conditions, decision }, rank) => {
      return { rank, bits, topics, conditions, decision }
    })
    this.variables = new Map(this.rules.flatMap(ruleVariables).map((each) => [each.name, each]))
    this.#mode = mode
    this.#hasFile = file !== undefined
    this.#index = new RuleIndex(this.rules)
  }

  /** `topic` is valid, and as the device sees it; a subscription's may start with `$share/GROUP/` or `$queue/`. */
  decide(subject: Subject, action: AclAction, topic: string, qos?: QoS, retain?: boolean): Decision {
    const request = toRequest(action, topic, qos, retain)
    const grants = subject.grants === undefined ? undefined : prepareGrants(subject.grants, subject)
    return this.judge(subject, grants, request.kind, request.topic)
  }

  /** `decide`, for a caller that keeps the prepared grants. */
  judge(identity: Identity, grants: Grants | undefined, kind: number, topic: string): Decision {
    const granted = grants && askGrants(grants, kind, topic)
    if (this.#mode === 'absent') return grants ? (granted ?? NO_GRANT) : NO_ACL
    const ruled = this.#askRules(identity, kind, topic)
    const denyRuleMatches = ruled.source === 'rules' && !ruled.allowed
    const answer = denyRuleMatches ? ruled : (granted ?? ruled)
    if (answer.allowed || this.#mode === 'enforce') return answer
    // Trying rules out must not open anything: only what would pass without the acl section passes.
    if (grants && !granted?.allowed) return granted ?? NO_GRANT
    return { ...answer, shadow: true }
  }

  #askRules(identity: Identity, kind: number, topic: string): Decision {
    const rule = this.#index.containing(identity, kind, topic)
    if (kind & SHARED_SUBSCRIBE) {
      const dropping = this.#index.dropping(identity, topic, rule)
      if (dropping) return overlapping(dropping)
    }
    if (!rule) return this.#hasFile && kind & PLAIN_SUBSCRIBE ? ANY_SUBSCRIPTION : NO_RULE
    return kind & PUBLISH && rule.decision.source === 'file' && isReserved(topic) ? RESERVED : rule.decision
  }
}
