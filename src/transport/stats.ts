/** Plain numbers, which the metrics read at scrape time. */
export class TransportStats {
  /** PROXY headers, TLS handshakes and WebSocket upgrades that failed. A bare probe is none. */
  handshakeFailures = 0
  /** How often the process was found to have no file descriptor left. */
  descriptorShortages = 0
  /** By file, when its certificate or CRL expires, in milliseconds. */
  certificateExpiry = new Map<string, number>()
}
