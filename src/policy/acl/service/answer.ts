import type { Decision } from '../decision.ts'
import type { Lease } from '../lease.ts'

export interface ServiceAnswer {
  readonly decision: Decision
  readonly lease: Lease
  /** What the service has for the device to be told. */
  readonly reason?: string | undefined
  /** Set where nobody could judge it. `answers` rises only while the service answers others, and fails on this request. */
  readonly outage?: { readonly answers: number }
}
