import type { Place } from '../../config/problem.ts'

/** The ACL's answer. The hook, `explain` and `check` all read this one value. */
export interface Decision {
  /** What the policy says, whether or not it is enforced. */
  readonly allowed: boolean
  /** A refusal that is only reported. */
  readonly shadow: boolean
  /** What had the answer: one of `acl.rules`, the client's grants, the Mosquitto file, or none of them. */
  readonly source: 'rules' | 'grants' | 'file' | 'default'
  /** A rule's id or else its key, `FILE:LINE` in a Mosquitto file, or `grants[INDEX]`. */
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

export const OVERLAP_DETAIL = 'the shared subscription overlaps a deny, and its group would lose what is dropped'
