/** What a link tells its session. Nothing is told before `attach`. */
export interface LinkListener {
  /**
   * Bytes, cut anywhere. The listener may keep the chunk, so the link never reuses it. An empty one means
   * that the peer is sending, and that the link cannot read it yet.
   */
  onData(chunk: Buffer): void
  /** No more data will come, because the peer finished or the connection broke. Once, after all data. */
  onEnd(error?: Error): void
  /** What made `write` return false has left. */
  onDrain(): void
  /** The link holds no resource any more. Once, after `onEnd`. */
  onClose(): void
}

/** A byte stream to a device or a broker, whatever carries it. */
export interface Link {
  attach(listener: LinkListener): void
  /** Each buffer holds whole packets. Returns false when the peer lags. After the link has ended, does nothing. */
  write(buffers: Buffer[]): boolean
  /**
   * Whether the peer is known to have gone, which a paused link does not learn by reading. Asking starts a check whose
   * outcome the next call gives. A peer that closed in good order shows only after something was written to it.
   */
  peerGone?(): boolean
  /**
   * On a link that escapes topics: the bytes that it adds to this one, or Infinity where it would become too long. Such
   * a link also tells its peer a larger Maximum Packet Size than the CONNECT names.
   */
  readonly growth?: (topic: string) => number
  pause(): void
  resume(): void
  /** Sends what was written, then ends this side. Reading goes on until the peer ends too, or a time limit passes. */
  end(): void
  destroy(): void
}
