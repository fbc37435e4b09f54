import type { Socket } from 'node:net'

/** Why a peer was turned away before its first packet, in an operator's words. */
export class HandshakeError extends Error {
  /** The subject of the certificate that it presented. */
  readonly subject: string | undefined

  constructor(message: string, subject?: string) {
    super(message)
    this.subject = subject
  }
}

/** The peer left without a word, as a health check does. */
export class Silence extends Error {}

export function ignore(): void {}

/** Waits for bytes to read; false when there will be none. */
export async function hasInput(socket: Socket): Promise<boolean> {
  if (socket.readableLength === 0 && socket.readable) {
    await new Promise<void>((resolve) => {
      const settle = () => {
        socket.off('readable', settle).off('end', settle).off('close', settle)
        resolve()
      }
      socket.on('readable', settle).on('end', settle).on('close', settle)
    })
  }
  return socket.readableLength > 0 && !socket.destroyed
}

/** Waits until the peer speaks, and leaves what it said unread. */
export async function peek(socket: Socket): Promise<Buffer> {
  if (!(await hasInput(socket))) throw new Silence()
  const chunk: Buffer = socket.read()
  socket.unshift(chunk)
  return chunk
}

/** What a peer that came to the wrong port is speaking. */
export function protocolOf(first: Buffer): 'MQTT' | 'TLS' | 'the PROXY protocol' | 'HTTP' | undefined {
  if (first[0] === 0x10) return 'MQTT'
  if (first[0] === 0x16) return 'TLS'
  const text = first.toString('latin1', 0, 10)
  if (/^(PROXY |\r\n\r\n\0)/.test(text)) return 'the PROXY protocol'
  return /^[A-Z]{3,7} [/*]/.test(text) ? 'HTTP' : undefined
}

export const UNEXPECTED_PROXY_HEADER = 'the peer sent a PROXY header; set proxyProtocol on this listener'
