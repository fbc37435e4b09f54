export type PublishErrorCode =
  'bad-option' | 'bad-tenant' | 'refused' | 'queue-full' | 'timeout' | 'aborted' | 'connection-lost' | 'closed'

/** Why `proxy.publish` failed. */
export class PublishError extends Error {
  override readonly name = 'PublishError'
  readonly code: PublishErrorCode
  /** With `refused`: the code in the broker's CONNACK or acknowledgement, where there was one. */
  readonly reasonCode: number | undefined

  constructor(code: PublishErrorCode, message: string, options: ErrorOptions & { reasonCode?: number } = {}) {
    super(message, options)
    this.code = code
    this.reasonCode = options.reasonCode
  }
}

export const aborted = (signal: AbortSignal | undefined): PublishError =>
  new PublishError('aborted', 'the publish was aborted', { cause: signal?.reason })
