import { expect, test } from 'vitest'
import { connectDevice, scriptedBroker } from '../support/endpoint.ts'
import * as frames from '../support/frames.ts'
import { mqttClient } from '../support/mqtt-js.ts'
import { startNats } from '../support/nats.ts'
import { findProgram } from '../support/programs.ts'
import { testProxy } from '../support/proxy.ts'
import { closed, dialing, record } from './harness.ts'

const NATS = { kind: 'nats', version: '3.1.1' }
const isCheck = ({ raw }) => raw.includes('mproxy-version-check')
const natsThat = (answer) => scriptedBroker({ connect: (packet) => (isCheck(packet) ? answer() : frames.connack()) })

for (const program of ['nats-server', 'nats-server-2.10']) {
  test.skipIf(!findProgram(program))(
    `an MQTT 5 device gets each QoS that ${program} has, and QoS 1 in a kept session`,
    async () => {
      const { url, isOld } = await startNats([], program)
      const proxy = await testProxy({ broker: { url, ...NATS } })
      const { connack } = await connectDevice(proxy, { version: 5, will: { topic: 'w', qos: 2 } })
      expect(connack.code).toBe(isOld ? 0x9b : 0)
      const qos = isOld ? 1 : 2
      const client = await mqttClient(proxy.listeners[0].url, { protocolVersion: 5 })
      expect(await client.subscribeAsync('t', { qos: 2 })).toMatchObject([{ qos }])
      await client.publishAsync('t', 'm', { qos })
      await expect.poll(() => client.inbox).toMatchObject([{ text: 'm', qos }])

      const session = { version: 5, id: 's', clean: false, properties: [frames.property.sessionExpiry(60)] }
      const kept = await connectDevice(proxy, session)
      expect(await kept.subscribe('t', { qos: 2 })).toEqual([1])
      kept.send(frames.disconnect())
      await kept.closed
      await client.publishAsync('t', 'queued', { qos })
      expect(await (await connectDevice(proxy, session)).next()).toMatchObject({ text: 'queued', qos: 1 })
    },
  )
}

test('NATS is asked once, and not for a 3.1.1 device', async () => {
  const script = await natsThat(() => frames.connack({ code: 4 }))
  const proxy = await testProxy({ broker: { url: script.url, ...NATS } })
  await connectDevice(proxy, { id: 'old' })
  expect(script.connections).toHaveLength(1)
  const devices = await Promise.all(['a', 'b'].map((id) => connectDevice(proxy, { version: 5, id })))
  for (const { connack } of devices) expect(connack.properties).not.toHaveProperty('maximumQoS')
  expect(script.connections).toHaveLength(4)
})

test('a NATS that does not answer is offered with QoS 1, and with QoS 2 once it does', async () => {
  let answer: Buffer | undefined
  const script = await natsThat(() => answer)
  const proxy = await testProxy({ broker: { url: script.url, ...NATS } })
  const offered = async () => (await connectDevice(proxy, { version: 5 })).connack.properties.maximumQoS ?? 2
  expect(await offered()).toBe(1)
  answer = frames.connack({ code: 4 })
  await expect.poll(offered, { interval: 200, timeout: 5000 }).toBe(2)
})

test('while NATS is asked, packets wait behind the CONNECT, and a device that leaves sends none', async () => {
  const script = await natsThat(() => undefined)
  const broker = await dialing({ url: script.url, ...NATS })
  const [leaving, staying] = [record(await broker.dial()), record(await broker.dial())]
  const [ofLeaving, ofStaying] = [await script.next(), await script.next()]
  for (const [id, { link }] of Object.entries({ leaving, staying })) {
    link.write([frames.connect({ version: 5, id }), frames.publish('t', id, { version: 5, qos: 2 })])
  }
  leaving.link.end()
  await closed(leaving)
  const check = await script.next()
  await check.next()
  check.send(frames.connack({ code: 4 }))
  expect([await ofStaying.next(), await ofStaying.next()]).toMatchObject([{ cmd: 'connect' }, { text: 'staying' }])
  expect(await ofLeaving.rest()).toEqual([])
})
