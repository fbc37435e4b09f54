import type { LoadedConfig } from '../../config/loaded.ts'
import type { Problem } from '../../config/problem.ts'
import type { AccessList } from '../../policy/acl/access-list.ts'

export type WarningCode =
  | 'dead-rule'
  | 'literal-text'
  | 'pattern-under-user'
  | 'duplicate-id'
  | 'nothing-allowed'
  | 'shadow-mode'
  | 'unbound-client-id'
  | 'star-after-variable'
  | 'unverified-username'
  | 'claimable-exemption'
  | 'shared-topics'
  | 'weak-credentials'
  | 'idle-setting'
  | 'vacuous-test'
  | 'doubtful-schema'
  | 'unchecked-sql'
  | 'no-broker'
  | 'no-policy'

/** Something that is valid, and probably not meant. */
export interface Warning extends Problem {
  code: WarningCode
}

/** What is under review. */
export interface Review {
  loaded: LoadedConfig
  list: AccessList
  /** Whether one of the user's hooks has `authConnect`, and so may vouch for or set any part of an identity. */
  userAuthenticates: boolean
}
