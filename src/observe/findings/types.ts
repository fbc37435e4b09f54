// What the doctor gives. Types only, without imports, so that the page can use them.

export type FindingCode =
  | 'shared-id'
  | 'reconnect-loop'
  | 'failing-login'
  | 'missed-keep-alive'
  | 'refused-topic'
  | 'topic-typo'
  | 'slow-subscriber'
  | 'throttled'
  | 'oversized'

export interface Finding {
  code: FindingCode
  clientId: string
  tenant?: string | undefined
  /** One sentence. Like `evidence` and `advice`, it may quote a device, and is to be shown as plain text. */
  summary: string
  /** What was seen, one fact in each. */
  evidence: string[]
  advice: string
  /** In milliseconds since 1970. */
  firstSeen: number
  lastSeen: number
}

/** GET /api/findings, and what `mproxy doctor --json` prints. */
export interface Findings {
  /** By tenant, client id and code. */
  findings: Finding[]
  /** What the result has to be taken with. */
  notes: string[]
}
