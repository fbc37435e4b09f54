import type { IncomingMessage } from 'node:http'
import { onFirstUse } from '../../runtime/first-use.ts'

export interface Request {
  url: string
  method: 'GET' | 'POST'
  headers: Record<string, string>
  body?: string | undefined
  /** The PEM certificates that an https server is verified against, in place of the system's. */
  ca?: string | Buffer | undefined
}

export interface Reply {
  status: number
  body: string
  /** The Content-Type header. */
  type?: string | undefined
}

// Some gateways and firewalls refuse a request that has none.
const USER_AGENT = 'mproxy'

const loadHttp = onFirstUse(() => import('node:http'))
const loadHttps = onFirstUse(() => import('node:https'))

/**
 * One request, with no redirect followed. It rejects with a message that holds nothing of the URL's path or query, where
 * a password may stand. `signal` is aborted when the time is up.
 */
export async function fetchBounded(request: Request, signal: AbortSignal, mostBytes: number): Promise<Reply> {
  try {
    const response = await send(request, signal)
    const chunks: Buffer[] = []
    let size = 0
    for await (const chunk of response) {
      size += chunk.length
      if (size > mostBytes) throw new Error(`the answer is larger than ${mostBytes} bytes`)
      chunks.push(chunk)
    }
    const body = new TextDecoder().decode(Buffer.concat(chunks))
    return { status: response.statusCode ?? 0, body, type: response.headers['content-type'] }
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException
    throw new Error(signal.aborted ? 'no answer in time' : (code ?? message))
  }
}

// Not `fetch`, which would load a second HTTP client into the process.
async function send(request: Request, signal: AbortSignal): Promise<IncomingMessage> {
  const { url, method, body, ca } = request
  const headers = { 'user-agent': USER_AGENT, ...request.headers }
  const client = url.startsWith('https:') ? await loadHttps() : await loadHttp()
  return new Promise((resolve, reject) => {
    let answered = false
    const outgoing = client.request(url, { method, headers, signal, ca }, (response) => {
      answered = true
      resolve(response)
    })
    outgoing.on('error', (error: NodeJS.ErrnoException) => {
      // The server may close a kept-alive socket just as it is used again.
      if (!answered && outgoing.reusedSocket && error.code === 'ECONNRESET') resolve(send(request, signal))
      else reject(error)
    })
    outgoing.end(body === undefined ? undefined : Buffer.from(body))
  })
}
