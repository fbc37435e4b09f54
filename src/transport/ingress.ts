import type { Socket } from 'node:net'
import { HandshakeError, hasInput, peek, protocolOf, UNEXPECTED_PROXY_HEADER } from './handshake.ts'
import { type ProxyHeader, parseProxyHeader } from './proxy-header.ts'

/** Takes the PROXY header off a socket, and leaves what follows it unread. */
export async function readProxyHeader(socket: Socket, trusted: boolean): Promise<ProxyHeader> {
  // A stranger is refused only once it speaks, so that a health check from anywhere stays out of the log.
  await peek(socket)
  if (!trusted) throw new HandshakeError('the peer is not in proxyProtocol.trust')
  let bytes = Buffer.alloc(0)
  do {
    bytes = Buffer.concat([bytes, socket.read()])
    const header = parseProxyHeader(bytes)
    if (header) {
      if (bytes.length > header.length) socket.unshift(bytes.subarray(header.length))
      return header
    }
  } while (await hasInput(socket))
  throw new HandshakeError('the connection ended within the PROXY header')
}

/** Waits until `enough` holds for what the peer has sent, or it sends no more, and leaves that unread. */
async function peekUntil(socket: Socket, enough: (text: string) => boolean): Promise<Buffer> {
  await peek(socket)
  let bytes = Buffer.alloc(0)
  do bytes = Buffer.concat([bytes, socket.read()])
  while (!enough(bytes.toString('latin1')) && (await hasInput(socket)))
  if (socket.readable) socket.unshift(bytes)
  return bytes
}

const SIGNATURES = ['PROXY ', '\r\n\r\n\0']

/** Takes a PROXY header off a socket if there is one, and believes nothing in it. Returns whether there was one. */
export async function skipProxyHeader(socket: Socket): Promise<boolean> {
  const undecided = (text: string) => SIGNATURES.some((whole) => whole !== text && whole.startsWith(text))
  if (protocolOf(await peekUntil(socket, (text) => !undecided(text))) !== 'the PROXY protocol') return false
  await readProxyHeader(socket, true)
  return true
}

const LONGEST_HEALTH_CHECK = 4096
/** In milliseconds. A load balancer sends its request right behind the header. */
const HEALTH_CHECK_TIMEOUT = 1000

/** For a WebSocket listener without `proxyProtocol`: lets a header pass only before a request that asks for no upgrade. */
export async function skipHeaderOfHealthCheck(socket: Socket): Promise<void> {
  if (!(await skipProxyHeader(socket))) return
  const isOver = (text: string) =>
    !/^[A-Z]/.test(text) || text.includes('\r\n\r\n') || text.length > LONGEST_HEALTH_CHECK
  const timer = setTimeout(() => socket.destroy(), HEALTH_CHECK_TIMEOUT)
  const request = (await hasInput(socket)) ? (await peekUntil(socket, isOver)).toString('latin1') : ''
  clearTimeout(timer)
  const isHealthCheck =
    /^(GET|HEAD|OPTIONS) /.test(request) && request.includes('\r\n\r\n') && !/upgrade/i.test(request)
  if (!isHealthCheck) throw new HandshakeError(UNEXPECTED_PROXY_HEADER)
}
