import { describe, expect, test } from 'vitest'
import { formatProxyHeader, parseProxyHeader } from '../../src/transport/proxy-header.ts'
import { testProxy } from '../support/proxy.ts'
import { CONNACK, dialing, listening, serving, tcp } from './harness.ts'

const route = (address) => ({ source: { address, port: 1 }, destination: { address, port: 2 } })
const HEADERS = [
  ['version 1', 'PROXY TCP4 127.0.0.1 127.0.0.1 1 2\r\n'],
  ['version 1, UNKNOWN', 'PROXY UNKNOWN\r\n'],
  ['version 2', formatProxyHeader(route('203.0.113.7'))],
  ['version 2, LOCAL', formatProxyHeader()],
]

/** Sends the header and the request together, or byte by byte. Resolves to the status, if there is one. */
async function status(port, header, path, { more = '', dribble = false, method = 'GET' } = {}) {
  const socket = await tcp(port)
  const request = `${method} ${path} HTTP/1.1\r\nHost: 127.0.0.1:${port}\r\n${more}Connection: close\r\n\r\n`
  const bytes = Buffer.concat([Buffer.from(header), Buffer.from(request)])
  for (const piece of dribble ? [...bytes].map((byte) => Buffer.of(byte)) : [bytes]) {
    socket.write(piece)
    await new Promise(setImmediate)
  }
  await socket.gone
  return Number(socket.received().toString().split(' ')[1]) || undefined
}

async function adminPort(admin = {}) {
  const proxy = await testProxy({ admin: { url: 'http://127.0.0.1:0', ...admin } })
  return Number(new URL(proxy.admin.url).port)
}

describe.for(HEADERS)('after a PROXY header of %s', ([, header]) => {
  test('the probes answer, and the API is closed without a token', async () => {
    const port = await adminPort()
    for (const path of ['/healthz', '/readyz', '/metrics']) expect(await status(port, header, path)).toBe(200)
    expect(await status(port, header, '/readyz', { dribble: true })).toBe(200)
    expect([await status(port, '', '/api/clients'), await status(port, header, '/api/clients')]).toEqual([200, 403])
  })

  test('the API takes its token, and nothing less', async () => {
    const port = await adminPort({ token: 'secret' })
    expect(await status(port, header, '/api/clients')).toBe(401)
    expect(await status(port, header, '/api/clients', { more: 'Authorization: Bearer secret\r\n' })).toBe(200)
  })

  test.for([undefined, { trust: '127.0.0.1' }])(
    'a WebSocket listener with proxyProtocol %j answers a GET',
    async (proxyProtocol) => {
      const { port, warnings } = await listening({ url: 'ws://127.0.0.1:0/mqtt', proxyProtocol })
      expect([await status(port, header, '/'), await status(port, header, '/', { dribble: true })]).toEqual([426, 426])
      expect(warnings()).toEqual([])
    },
  )

  test('a WebSocket listener without proxyProtocol refuses an upgrade', async () => {
    const { port, warning } = await listening({ url: 'ws://127.0.0.1:0/mqtt' })
    expect(await status(port, header, '/mqtt', { more: 'Upgrade: websocket\r\n' })).toBeUndefined()
    expect((await warning()).reason).toMatch(/set proxyProtocol/)
  })
})

test('the admin server tells a method from a header, and closes on a damaged header', async () => {
  const port = await adminPort()
  expect(await status(port, '', '/healthz', { method: 'PROPFIND', dribble: true })).toBe(405)
  expect(await status(port, 'PROXY TCP9\r\n', '/healthz')).toBeUndefined()
})

test('the admin server answers a client that has shut its sending side', async () => {
  const socket = await tcp(await adminPort())
  socket.end('PROXY UNKNOWN\r\nGET /healthz HTTP/1.0\r\n\r\n')
  await socket.gone
  expect(socket.received().toString()).toMatch(/^HTTP\/1.1 200/)
})

test('a broker that closes on a LOCAL header is ready, and is told the probe’s true address', async () => {
  const sources = []
  const { url, sockets } = await serving((socket) =>
    socket.once('data', (chunk) => {
      const { source } = parseProxyHeader(chunk)
      sources.push(source)
      if (source) socket.write(CONNACK)
      else socket.destroy()
    }),
  )
  expect(await (await dialing({ url, proxyProtocol: true })).probe()).toBe(true)
  expect(sources).toEqual([{ address: '127.0.0.1', port: sockets[0].remotePort }])
})
