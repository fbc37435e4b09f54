import { appendFileSync } from 'node:fs'
import { expect } from 'vitest'
import { startMosquitto } from '../support/mosquitto.ts'
import { needs, ROOT, start } from '../support/programs.ts'
import { CONNACK, configured, connectPacket, nth, PINGREQ, tcp, websocket } from './harness.ts'

// Node opens about a hundred modules at once while it starts.
const LIMIT = 256

needs('mosquitto')('running out of file descriptors is reported, and survived', async () => {
  const { file } = configured({
    listeners: [{ url: 'mqtt://127.0.0.1:0' }, { url: 'ws://127.0.0.1:0' }],
    broker: { url: (await startMosquitto()).url },
    admin: { url: 'http://127.0.0.1:0' },
    limits: { connectTimeout: '1m' },
  })
  const command = [process.execPath, `${ROOT}/dist/cmd/mproxy.js`, 'run', '-c', file]
  const running = start('sh', ['-c', `ulimit -n ${LIMIT} && exec "$@"`, 'sh', ...command])
  await expect.poll(() => running.stdout).toContain('"ready"')
  const [mqtt, ws, admin] = [...running.stdout.matchAll(/"url":"(.+?)"/g)].map(([, url]) => new URL(url))

  const greet = async (socket, id) => {
    socket.write(connectPacket(id))
    await expect.poll(() => socket.destroyed || socket.received().length > 0).toBe(true)
    return socket.received()
  }
  const early = await tcp(mqtt.port)
  expect(await greet(early, 'early')).toEqual(CONNACK)

  // On accept: more connections than there are descriptors, of which the last is closed at once.
  const crowd = []
  while (crowd.length < LIMIT) crowd.push(await tcp(mqtt.port))
  await crowd.at(-1).gone
  await expect.poll(() => running.stdout).toContain('"out of file descriptors"')
  // On reload: the change cannot be read now, and must not be lost.
  appendFileSync(file, 'log: { level: debug }\n')
  await expect.poll(() => running.stdout).toMatch(/too many open files.*reload failed/)
  // On dial: this one was accepted, but there is no descriptor for its broker.
  expect([...(await greet(crowd[0], 'late'))]).toEqual([0x20, 2, 0, 3])
  // Now one is free: enough for a WebSocket's socket, but not to load its library, which must not fail for good.
  await crowd[0].gone
  await expect(websocket(ws.href)).rejects.toThrow()
  early.write(PINGREQ)
  await expect.poll(() => early.received().length).toBe(6)

  await Promise.all(crowd.map((socket) => socket.end().gone))
  await expect.poll(() => running.stdout).toContain('"reloaded"')
  expect(await greet(await tcp(mqtt.port), 'after')).toEqual(CONNACK)
  const browser = await websocket(ws.href)
  browser.send(connectPacket('browser'))
  expect(await nth(browser.frames)).toEqual(CONNACK)
  expect(await (await fetch(new URL('/metrics', admin))).text()).toMatch(/^mproxy_\w*descriptor\w*_total [1-9]/m)
})
