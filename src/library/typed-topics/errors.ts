import type { StandardSchemaV1 } from '@standard-schema/spec'

/** A pattern, a param or a topic name that cannot be used. */
export class TopicError extends Error {
  override readonly name = 'TopicError'
  readonly code: 'bad-pattern' | 'bad-param' | 'bad-topic'

  constructor(code: TopicError['code'], message: string) {
    super(message)
    this.code = code
  }
}

/** A payload that is not what its topic says. The message never quotes the payload, which `issues` and `cause` may. */
export class PayloadError extends Error {
  override readonly name = 'PayloadError'
  readonly code = 'bad-payload'
  /** What the schema found. Empty where it did not come to that. */
  readonly issues: readonly StandardSchemaV1.Issue[]

  constructor(message: string, { issues = [], ...options }: ErrorOptions & Partial<Pick<PayloadError, 'issues'>> = {}) {
    super(message, options)
    this.issues = issues
  }
}

/** By its code, since a hook package may bring a copy of mproxy of its own. */
export const isPayloadError = (error: unknown): error is PayloadError =>
  error instanceof Error && (error as PayloadError).code === 'bad-payload'
