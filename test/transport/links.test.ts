import { once } from 'node:events'
import tls from 'node:tls'
import { describe, expect, test } from 'vitest'
import { LINGER } from '../../src/transport/socket-link.ts'
import { needs } from '../support/programs.ts'
import {
  CONNACK,
  closed,
  dialing,
  fill,
  listening,
  nth,
  PINGREQ,
  pki,
  publishPacket,
  record,
  SERVER_TLS,
  serving,
  shorten,
  tcp,
  watched,
} from './harness.ts'

/** Both ends of one connection: mproxy's dialer, and mproxy's listener. */
async function pair(scheme) {
  const secure = scheme === 'mqtts' || scheme === 'wss'
  const files = secure ? pki().files : {}
  const listener = await listening({ url: `${scheme}://127.0.0.1:0`, tls: secure ? SERVER_TLS : undefined }, { files })
  const broker = await dialing({ url: listener.url, tls: secure ? { ca: 'ca.crt' } : undefined }, { files })
  const dialed = record(await broker.dial())
  const accepted = await nth(listener.accepted)
  accepted.link.write([CONNACK])
  await nth(dialed.chunks)
  dialed.chunks.length = dialed.events.length = 0
  return { dialed, accepted, listener }
}

describe.each(['mqtt', 'mqtts', 'ws', 'wss'])('%s', (scheme) => {
  const check = needs('openssl')

  for (const [from, to] of [
    ['dialed', 'accepted'],
    ['accepted', 'dialed'],
  ]) {
    check(`a paused reader holds the ${from} end back, and gets all that was written before end()`, async () => {
      const { [from]: writer, [to]: reader } = await pair(scheme)
      reader.link.pause()
      let size = 0
      // Until the kernel's buffers are full too, a drain follows by itself.
      for (let drained = true; drained; ) {
        writer.events.length = 0
        size += fill(writer.link)
        await new Promise((resolve) => setTimeout(resolve, 30))
        drained = writer.events.includes('drain')
      }
      expect(reader.chunks).toEqual([])
      reader.link.resume()
      await expect.poll(() => writer.events).toEqual(['drain'])

      size += fill(writer.link)
      writer.link.write([PINGREQ, PINGREQ])
      writer.link.end()
      expect(writer.link.write([PINGREQ])).toBe(true)
      await expect.poll(() => reader.events).toContain('end')
      expect(reader.bytes().length).toBe(size + 4)
      reader.link.end()
      await Promise.all([closed(reader), closed(writer)])
      expect(reader.events).toEqual(['data', 'end', 'close'])
      expect([reader.error, writer.error]).toEqual([undefined, undefined])
    })
  }

  check('small and large buffers of one write arrive in order, and are not changed', async () => {
    const { dialed, accepted } = await pair(scheme)
    const make = () => [PINGREQ, publishPacket('a', Buffer.alloc(70_000, 7)), publishPacket('b', 'x')]
    const buffers = make()
    dialed.link.write(buffers)
    accepted.link.write(buffers)
    const whole = Buffer.concat(make())
    await expect.poll(() => accepted.bytes().equals(whole) && dialed.bytes().equals(whole)).toBe(true)
    expect(Buffer.concat(buffers).equals(whole)).toBe(true)
  })

  check('destroy() ends and closes both ends, once', async () => {
    const { dialed, accepted } = await pair(scheme)
    accepted.link.destroy()
    accepted.link.destroy()
    await expect.poll(() => dialed.events).toContain('end')
    dialed.link.end()
    await Promise.all([closed(dialed), closed(accepted)])
    expect([dialed.events, accepted.events]).toEqual([
      ['end', 'close'],
      ['end', 'close'],
    ])
  })

  for (const [from, to] of [
    ['dialed', 'accepted'],
    ['accepted', 'dialed'],
  ]) {
    check(`the last words of the ${from} end arrive, though a write to it fails first`, async () => {
      const { [from]: leaver, [to]: reader } = await pair(scheme)
      reader.link.pause()
      const packets = Array(5).fill(publishPacket('a', Buffer.alloc(10_000)))
      leaver.link.write(packets)
      await expect.poll(() => leaver.link.socket.writableLength).toBe(0)
      leaver.link.destroy()
      await closed(leaver)
      await expect.poll(() => reader.link.write([PINGREQ]) && reader.link.error?.code).toMatch(/EPIPE|ECONNRESET/)
      reader.link.resume()
      await expect.poll(() => reader.events).toContain('end')
      expect(reader.bytes().length).toBe(Buffer.concat(packets).length)
      reader.link.end()
      await closed(reader)
    })
  }

  check('end() cuts off a peer that never reads', async () => {
    shorten(LINGER, { unsent: 50 })
    const { dialed, accepted } = await pair(scheme)
    dialed.link.pause()
    accepted.link.write(Array(32).fill(publishPacket('a', Buffer.alloc(1 << 20))))
    accepted.link.end()
    await closed(accepted)
  })

  check('end() cuts off a peer that never ends its side', async () => {
    shorten(LINGER, { sent: 50 })
    const { dialed, accepted } = await pair(scheme)
    dialed.link.pause()
    accepted.link.write([PINGREQ])
    accepted.link.end()
    await closed(accepted)
  })

  check('closing the listener leaves an accepted link alone', async () => {
    const { dialed, accepted, listener } = await pair(scheme)
    listener.close()
    await expect(tcp(listener.port)).rejects.toThrow('ECONNREFUSED')
    dialed.link.write([PINGREQ])
    expect(await nth(accepted.chunks)).toEqual(PINGREQ)
  })
})

needs('openssl').for(['mqtt', 'mqtts'])('a device that has ended its side of %s is still answered', async (scheme) => {
  const secure = scheme === 'mqtts'
  const { port, accepted } = await listening(
    { url: `${scheme}://127.0.0.1:0`, tls: secure ? SERVER_TLS : undefined },
    pki(),
  )
  const device = secure ? watched(tls.connect({ port, host: '127.0.0.1', ca: pki().ca.cert })) : await tcp(port)
  device.end(PINGREQ)
  const seen = await nth(accepted)
  await expect.poll(() => seen.events).toEqual(['data', 'end'])
  seen.link.write([CONNACK])
  seen.link.end()
  await device.gone
  expect(device.received()).toEqual(CONNACK)
})

needs('openssl').for(['mqtts', 'ws', 'wss'])(
  'what Node read for a paused %s link is handed over when it breaks',
  async (scheme) => {
    const { dialed, accepted } = await pair(scheme)
    accepted.link.pause()
    dialed.link.write([PINGREQ])
    await expect.poll(() => accepted.link.socket.readableLength).toBeGreaterThan(0)
    accepted.link.socket.destroy(new Error('broken'))
    await closed(accepted)
    expect(accepted.events).toEqual(['data', 'end', 'close'])
    expect([accepted.bytes(), accepted.error.message]).toEqual([PINGREQ, 'broken'])
  },
)

test('a refused device that keeps sending gets its answer, and is then cut off', async () => {
  shorten(LINGER, { sent: 100 })
  const { port, accepted } = await listening({ url: 'mqtt://127.0.0.1:0' })
  const device = await tcp(port, { allowHalfOpen: true })
  const flood = (error) => error || device.write(Buffer.alloc(1000), (failure) => setImmediate(flood, failure))
  flood()
  const { link } = await nth(accepted)
  link.pause()
  link.write([CONNACK])
  link.end()
  await device.gone
  expect(device.received()).toEqual(CONNACK)
})

test.for([
  ['a reset', (socket, done) => socket.resetAndDestroy().on('close', done), 'ECONNRESET', ['end', 'close']],
  ['an end', (socket, done) => socket.end(PINGREQ, done), undefined, ['data', 'end']],
])('%s between dial and attach is not lost', async ([, leave, code, events]) => {
  const { url, sockets } = await serving()
  const link = await (await dialing({ url })).dial()
  await new Promise((resolve) => nth(sockets).then((socket) => leave(socket, resolve)))
  const seen = record(link)
  expect(seen.events).toEqual([])
  await expect.poll(() => seen.events).toEqual(events)
  expect(seen.error?.code).toBe(code)
})

test('IPv6 works both ways, and an IPv4 peer of a dual-stack socket has its plain address', async ({ skip }) => {
  const six = await listening({ url: 'ws://[::1]:0/mqtt' }).catch(() => skip('this machine has no IPv6'))
  expect(six.url).toBe(`ws://[::1]:${six.port}/mqtt`)
  record(await (await dialing({ url: six.url })).dial())
  expect((await nth(six.accepted)).peer).toMatchObject({ address: '::1', listener: six.url })

  const dual = await listening({ url: 'mqtt://[::ffff:127.0.0.1]:0' })
  const { localPort } = await tcp(dual.port)
  expect((await nth(dual.accepted)).peer).toEqual({ address: '127.0.0.1', port: localPort, listener: dual.url })
})

describe.each([
  ['ws', { url: 'ws://127.0.0.1:0' }, 'GET / HT'],
  ['mqtts', { url: 'mqtts://127.0.0.1:0', tls: SERVER_TLS }, '\x16\x03\x01'],
  ['wss', { url: 'wss://127.0.0.1:0', tls: SERVER_TLS }, '\x16\x03\x01'],
  ['PROXY', { url: 'mqtt://127.0.0.1:0', proxyProtocol: { trust: '127.0.0.1' } }, 'PROXY TCP4'],
])('before a handshake on %s', (_, listener, beginning) => {
  const check = needs('openssl')

  check('a probe that closes, resets or idles logs nothing above debug', async () => {
    const { port, lines, warnings, stats, accepted } = await listening(listener, {
      ...pki(),
      limits: { connectTimeout: '100ms' },
    })
    ;(await tcp(port)).end()
    ;(await tcp(port)).resetAndDestroy()
    await (await tcp(port)).gone
    expect(lines.length).toBeGreaterThanOrEqual(2)
    expect([warnings(), stats.handshakeFailures, accepted]).toEqual([[], 0, []])
  })

  check('a peer that stalls halfway is cut off at limits.connectTimeout', async () => {
    const { port, warning, stats } = await listening(listener, { ...pki(), limits: { connectTimeout: '300ms' } })
    const device = await tcp(port)
    device.write(beginning)
    await device.gone
    expect((await warning()).reason).toContain('limits.connectTimeout')
    expect(stats.handshakeFailures).toBe(1)
  })

  check('a peer that leaves halfway is let go at once', async () => {
    const { port, warning } = await listening(listener, { ...pki(), limits: { connectTimeout: '1h' } })
    await (await tcp(port)).end(beginning).gone
    expect((await warning()).address).toBe('127.0.0.1')
  })

  check('close() drops it, quietly', async () => {
    const { port, close, warnings } = await listening(listener, { ...pki(), limits: { connectTimeout: '1h' } })
    const device = await tcp(port)
    device.write(beginning)
    await once((await tcp(port)).end(), 'close')
    close()
    await device.gone
    expect(warnings()).toEqual([])
  })
})

test('a flood of failed handshakes is counted whole, and logged folded', async () => {
  const { port, stats, warnings, close } = await listening({ url: 'ws://127.0.0.1:0' })
  await Promise.all(Array.from({ length: 200 }, async () => (await tcp(port)).end('\x10').gone))
  close()
  expect(stats.handshakeFailures).toBe(200)
  expect(warnings().length).toBeLessThan(100)
  expect(warnings().reduce((sum, { count = 1 }) => sum + count, 0)).toBe(200)
})
