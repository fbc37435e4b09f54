import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { connectDevice, scriptedBroker } from '../../support/endpoint.ts'
import { disconnect, publish } from '../../support/frames.ts'
import { accepts, folderWith, ROOT, run } from '../../support/programs.ts'
import { connectThrough, metric, testProxy } from '../../support/proxy.ts'

const admin = { url: 'http://127.0.0.1:0' }

test('a program ends by itself once its proxy is closed, or has failed to start', async () => {
  const program = `
    import { connectAsync } from 'mqtt'
    import { createProxy } from 'mproxy'
    const options = { listeners: [{ url: 'mqtt://127.0.0.1:0' }], admin: ${JSON.stringify(admin)}, log: { level: 'silent' } }
    const proxy = await createProxy(options)
    const client = await connectAsync(proxy.listeners[0].url, { reconnectPeriod: 0 })
    await client.publishAsync('a', 'x', { qos: 1 })
    const hooks = [{ close: () => console.log('hook closed') }]
    await createProxy({ ...options, hooks, listeners: [...options.listeners, ...proxy.listeners] }).catch(({ code }) => console.log(code))
    await Promise.all([proxy.close(), proxy.close()])
  `
  const result = await run(process.execPath, ['--input-type=module', '-e', program], { cwd: ROOT })
  expect(result).toEqual({ status: 0, stdout: 'hook closed\nMPROXY_CONFIG\n', stderr: '' })
})

test('each listener may have a broker of its own', async () => {
  const [common, own] = [await scriptedBroker(), await scriptedBroker()]
  const url = 'mqtt://127.0.0.1:0'
  const proxy = await testProxy({
    listeners: [{ url }, { url, broker: { url: own.url } }],
    broker: { url: common.url },
  })
  for (const [index, listener] of proxy.listeners.entries()) await connectDevice(listener, { id: `${index}` })
  expect([common, own].map(({ connections }) => connections.map(({ packets }) => packets[0].clientId))).toEqual([
    ['0'],
    ['1'],
  ])
})

test('a drain takes one client at a time, and a close without one cuts it short', async () => {
  const { proxy, device: first } = await connectThrough([], { version: 5, config: { admin } })
  const second = await connectDevice(proxy)
  await expect(proxy.close({ drain: 'soon' })).rejects.toThrow('expected a duration')
  const drained = proxy.close({ drain: '1h' })
  expect(await first.rest()).toMatchObject([{ cmd: 'disconnect', code: 0x8b }])
  expect(await second.sync()).toEqual([])
  expect((await fetch(`${proxy.admin.url}/readyz`)).status).toBe(503)
  expect(await accepts(new URL(proxy.listeners[0].url).port)).toBe(false)
  await Promise.all([proxy.close(), drained, second.closed])
})

test.each([
  ['vanishes', ({ socket }) => socket.resetAndDestroy()],
  ['asks for its will', (device) => device.send(disconnect(0x04))],
])('a will that a reload has forbidden is discarded when the device %s', async (_, leave) => {
  const file = join(folderWith({ acl: 'topic write w\n' }), 'acl')
  const { proxy, device, broker } = await connectThrough([], {
    version: 5,
    will: { topic: 'w' },
    config: { acl: { file } },
  })
  expect(broker.connect.will.topic).toBe('w')
  writeFileSync(file, 'topic write other\n')
  expect(await proxy.reload()).toBe(true)
  leave(device)
  expect(await broker.rest()).toMatchObject([{ raw: disconnect() }])
})

test('while a subscriber does not read, the broker is not read for it, and others are served', async () => {
  const { proxy, device, broker } = await connectThrough([], { config: { admin } })
  device.socket.pause()
  const message = publish('a', Buffer.alloc(2 ** 20))
  const total = 128
  for (let count = 0; count < total; count++) broker.socket.write(message)
  const other = await connectDevice(proxy)
  const taken = () => metric(proxy, 'mproxy_packets_total{direction="down",type="publish"}')
  // Each round trip lets the proxy read again, if it is going to.
  for (let before = -1; before !== (await taken()); ) {
    before = await taken()
    for (let round = 0; round < 20; round++) await other.sync()
  }
  expect(await taken()).toBeLessThan(total / 2)

  let received = 0
  device.socket.removeAllListeners('data').on('data', (chunk) => {
    received += chunk.length
  })
  device.socket.resume()
  while (received < total * message.length) await once(device.socket, 'data')
  expect(received).toBe(total * message.length)
})
