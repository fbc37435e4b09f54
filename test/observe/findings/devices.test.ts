// Real clients, with Mosquitto behind. Each device that misbehaves has its nearest healthy neighbour beside it.
import { once } from 'node:events'
import net from 'node:net'
import { MqttClient } from 'mqtt'
import { expect, onTestFinished } from 'vitest'
import { deny } from '../../../src/index.ts'
import { findingsIn } from '../../../src/tools/doctor/recorded.ts'
import { openRecording } from '../../../src/tools/recording/reader.ts'
import { connectDevice } from '../../support/endpoint.ts'
import * as frames from '../../support/frames.ts'
import { adminProxy, api, fileWith, watch } from '../../support/inspect.ts'
import { startMosquitto } from '../../support/mosquitto.ts'
import { mqttClient } from '../../support/mqtt-js.ts'
import { needs } from '../../support/programs.ts'

const test = needs('mosquitto')
const named = (findings) => findings.map(({ code, clientId }) => `${clientId} ${code}`)
const textOf = ({ summary, evidence }) => [summary, ...evidence].join('\n')

async function clinic(config = {}, tapQuery = {}) {
  const mosquitto = await startMosquitto()
  const proxy = await adminProxy({ broker: { url: mosquitto.url }, ...config })
  const { url } = proxy.listeners[0]
  const tap = await watch(proxy, tapQuery)
  const live = async () => (await api(proxy, 'findings')).body.findings
  return {
    proxy,
    mosquitto,
    live,
    join: (clientId, options) => mqttClient(url, { clientId, ...options }),
    /** A client that reconnects by itself. */
    persist(clientId, { localAddress, ...options } = {}) {
      const dial = () => net.connect({ host: '127.0.0.1', port: Number(new URL(url).port), localAddress })
      const client = new MqttClient(dial, { clientId, reconnectPeriod: 30, ...options })
      onTestFinished(() => client.end(true))
      return client.on('error', () => {})
    },
    /** Waits for exactly these, from history and from a recording. Gives the text of each by its client id. */
    async expectOnly(...expected) {
      await expect.poll(async () => named(await live()), { timeout: 20_000, interval: 100 }).toEqual(expected)
      const findings = await live()
      await tap.stop()
      const recording = await openRecording(fileWith(`${tap.raw.join('\n')}\n`), { stderr: { write() {} } })
      expect(named((await findingsIn(recording, {})).findings)).toEqual(expected)
      return Object.fromEntries(findings.map((finding) => [finding.clientId, textOf(finding)]))
    },
  }
}

async function times(count, act) {
  for (let turn = 0; turn < count; turn++) await act(turn)
}

test('shared-id: two devices with one id, but not one that has moved and moved back', async () => {
  const { persist, expectOnly } = await clinic()
  await times(3, (turn) =>
    once(persist('moved', { localAddress: `127.0.0.${4 + (turn % 2)}`, reconnectPeriod: 0 }), 'connect'),
  )
  for (const localAddress of ['127.0.0.2', '127.0.0.3']) persist('twin', { localAddress })
  await times(2, () => persist('twin-behind-nat', { protocolVersion: 5 }))
  const { twin } = await expectOnly('twin shared-id', 'twin-behind-nat shared-id')
  expect(twin).toContain('Devices at 127.0.0.2 and 127.0.0.3')
})

test('reconnect-loop: it names what ends each connection; a few quick visits are no loop', async () => {
  const hooks = [{ onConnect: (client) => void (client.id === 'kicked' && client.disconnect('unpaid')) }]
  const { join, persist, expectOnly } = await clinic({ hooks })
  const visit = async (id) => (await join(id)).publish('a', 'b').endAsync()
  await times(4, () => visit('script'))
  await times(9, () => visit('restless'))
  const crashing = persist('crashing').on('connect', () => crashing.stream.destroy())
  persist('kicked')
  const found = await expectOnly('crashing reconnect-loop', 'kicked reconnect-loop', 'restless reconnect-loop')
  expect(found).toEqual({
    crashing: expect.stringContaining('the connection was lost'),
    kicked: expect.stringContaining('unpaid (kicked)'),
    restless: expect.stringContaining('the client disconnected'),
  })
})

test('failing-login: a wrong password again and again, but not one that was mistyped', async () => {
  const authConnect = ({ password }) => String(password) === 'right' || deny('wrong', { code: 'bad-credentials' })
  const { join, expectOnly } = await clinic({ hooks: [{ name: 'users', authConnect }] })
  const fail = (id, username = id) => expect(join(id, { username, password: 'hunter2' })).rejects.toThrow()
  await fail('once')
  await times(3, () => fail('clumsy'))
  await join('clumsy', { username: 'clumsy', password: 'right' })
  await times(3, () => fail('stale'))
  await times(5, (turn) => fail(`random-${turn}`, 'script'))
  const found = await expectOnly('random-4 failing-login', 'stale failing-login')
  expect(found.stale).toContain('as "stale" from 127.0.0.1 keeps failing: refused by users: wrong')
  expect(JSON.stringify(found)).not.toContain('hunter2')
})

test('an outage of the broker is not held against the devices that keep trying', async () => {
  const { proxy, mosquitto, persist, expectOnly } = await clinic()
  const device = persist('patient', { reconnectOnConnackError: true })
  await once(device, 'connect')
  mosquitto.running.child.kill()
  await expect.poll(async () => (await api(proxy, 'devices')).body.devices[0].failedLogins).toBeGreaterThan(10)
  await expectOnly()
})

test('refused-topic: it names the rule and the nearest miss; one try is no finding', async () => {
  const rules = [
    { id: 'own', allow: 'all', topics: ['devices/${clientId}/#'] },
    { id: 'no-firmware', deny: 'publish', topics: ['devices/+/firmware'] },
  ]
  const { join, expectOnly } = await clinic({ acl: { rules } })
  const [typo, barred, curious] = await Promise.all(['typo', 'barred', 'curious'].map((id) => join(id)))
  await curious.subscribeAsync(['a', 'b', 'c', '#']).catch(() => {})
  await times(3, () => typo.publishAsync('device/typo/rpm', '1', { qos: 1 }))
  await times(3, () => barred.publishAsync('devices/barred/firmware', '1', { qos: 1 }))
  const found = await expectOnly('barred refused-topic', 'typo refused-topic')
  expect(found.barred).toContain('rule no-firmware')
  expect(found.typo).toMatch(/nearest miss: own.*here "devices\/typo\/#", does not match "device\/typo\/rpm"/)
})

test('topic-typo: by case or by a slash, but not a quiet subscription, nor one whose messages history skipped', async () => {
  const { join, mosquitto, expectOnly } = await clinic()
  const filters = {
    upper: ['Plant/+/temp'],
    slash: ['/plant/1/temp'],
    quiet: ['plant/1/alarm'],
    both: ['plant/1/temp', 'plant/1/temp/'],
    busy: ['noise', 'Rare'],
    gone: ['PLANT/#'],
  }
  const clients = {}
  for (const [id, list] of Object.entries(filters)) {
    clients[id] = await join(id)
    await clients[id].subscribeAsync(list)
  }
  await clients.gone.unsubscribeAsync('PLANT/#')
  const direct = await connectDevice(mosquitto)
  const noise = Array(400).fill(frames.publish('noise', 'x'))
  direct.send(...noise, frames.publish('Rare', 'x'), ...noise)
  await expect.poll(() => clients.busy.inbox.length).toBe(801)
  const sensor = await join('sensor')
  for (const topic of ['rare', 'plant/1/temp']) await sensor.publishAsync(topic, '1', { qos: 1 })
  const found = await expectOnly('slash topic-typo', 'upper topic-typo')
  expect(found.upper).toContain(
    '"Plant/+/temp" gets nothing, while "plant/1/temp" is published\nthe two differ only by case',
  )
  expect(found.slash).toContain('only by a / at an end')
})

test('oversized: a packet over the limit, but not one just within it', async () => {
  const { join, expectOnly } = await clinic({ limits: { maxPacketSize: 2048 } })
  await (await join('snug')).publishAsync('a', Buffer.alloc(2000), { qos: 1 })
  ;(await join('camera')).publish('a', Buffer.alloc(3000))
  expect((await expectOnly('camera oversized')).camera).toContain('over the limit of 2048')
})

// Together, since each takes a few seconds.
test('missed-keep-alive, slow-subscriber and throttled, each beside a device that only looks like it', async () => {
  const limits = { client: { messagesPerSecond: 20 } }
  const { proxy, mosquitto, join, live, expectOnly } = await clinic({ limits }, { maxPayload: 0 })
  await connectDevice(proxy, { id: 'silent', keepAlive: 1 })
  await connectDevice(proxy, { id: 'sleepy', keepAlive: 600 })
  await join('pinging', { keepalive: 2 })

  const [deaf, mute] = await Promise.all(['deaf', 'mute'].map((id) => connectDevice(proxy, { id })))
  await deaf.subscribe('video')
  deaf.socket.pause()
  await mute.subscribe('jobs', { qos: 1 })
  const [worker, flood, burst] = await Promise.all(['worker', 'flood', 'burst'].map((id) => join(id)))
  // The acknowledgements of `flood` wait behind its own publishes, which makes it no slow subscriber.
  for (const client of [worker, flood]) await client.subscribeAsync('jobs', { qos: 1 })
  await times(600, () => void flood.publish('a', 'x'))
  await times(35, () => void burst.publish('a', 'x'))
  const source = await connectDevice(mosquitto)
  await times(5, () => source.publish('jobs', 'x', { qos: 1 }))
  await times(200, () => source.publish('video', Buffer.alloc(100_000)))

  const found = await expectOnly(
    'deaf slow-subscriber',
    'flood throttled',
    'mute slow-subscriber',
    'silent missed-keep-alive',
  )
  expect(found).toEqual({
    deaf: expect.stringContaining('does not read'),
    flood: expect.stringContaining('held back by a rate for'),
    mute: expect.stringContaining('left 5 messages unacknowledged'),
    silent: expect.stringContaining('keep-alive of 1s'),
  })

  // Once is a hiccup.
  deaf.socket.resume()
  for (const { messageId } of mute.unread) mute.send(frames.puback(messageId))
  await connectDevice(proxy, { id: 'silent' })
  await expect.poll(async () => named(await live()), { timeout: 10_000 }).toEqual(['flood throttled'])
}, 40_000)
