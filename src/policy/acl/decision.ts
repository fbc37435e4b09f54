import type { Place } from '../../config/problem.ts'

/** The ACL's answer. The hook, `explain` and `check` all read this one value. */
export interface Decision {
  /** What the policy says, whether or not it is enforced. */
  readonly allowed: boolean
  /** A refusal that is only reported. */
  readonly shadow: boolean
  /** What had the answer: one of `acl.rules`, the client's grants, the Mosquitto file, `acl.http`, or none of them. */
  readonly source: 'rules' | 'grants' | 'file' | 'service' | 'default'
  /** A rule's id or else its key, `FILE:LINE` in a Mosquitto file, `grants[INDEX]`, or `acl.http`. */
  readonly rule: string | undefined
  readonly place: Place | undefined
  /** Why, for the operator. A device is never told. */
  readonly detail: string
}

export function decision(
  allowed: boolean,
  source: Decision['source'],
  detail: string,
  rule?: string,
  place?: Place,
): Decision {
  return { allowed, shadow: false, source, rule, place, detail }
}

/** Nothing in the proxy has an answer, and `acl.http` is to be asked. To whoever does not ask, it is a refusal. */
export const ASK_SERVICE = decision(false, 'service', 'the service was not asked', 'acl.http')

export const FILTERED_DETAIL = 'it overlaps an allow, and with subscriptions: filter each delivery is judged'

export const OVERLAP_DETAIL = 'the shared subscription overlaps a deny, and its group would lose what is dropped'
