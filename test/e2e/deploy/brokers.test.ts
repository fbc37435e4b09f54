import { describe, expect } from 'vitest'
import { connectDevice } from '../../support/endpoint.ts'
import * as frames from '../../support/frames.ts'
import { startMosquitto } from '../../support/mosquitto.ts'
import { startNats } from '../../support/nats.ts'
import { needs } from '../../support/programs.ts'
import { testProxy } from '../../support/proxy.ts'
import { brokerSuite, tenantsOn, untilEnd } from './broker-suite.ts'

describe('Mosquitto', () => {
  const test = needs('mosquitto')
  brokerSuite(test, startMosquitto)

  test('has MQTT 3.1 and 5, QoS 2 and shared subscriptions, and takes every character as it is', async () => {
    const { connect, a } = await tenantsOn({ url: (await startMosquitto()).url })
    const [old, modern] = [await connect(a, { version: 3 }), await connect(a, { version: 5 })]
    expect(await modern.subscribe('$share/g/+', { qos: 2 })).toEqual([2])
    expect(await old.publish('x', '', { qos: 2 })).toMatchObject({ cmd: 'pubrec' })
    await old.publish('x.y *>', '', { qos: 1 })
    expect(await modern.next('publish')).toMatchObject({ topic: 'x.y *>' })
  })
})

describe('NATS', () => {
  const test = needs('nats-server')
  brokerSuite(test, startNats, 'nats')

  test('has only MQTT 3.1.1, and no QoS 2', async () => {
    const { connect, a } = await tenantsOn({ url: (await startNats()).url, kind: 'nats' })
    expect((await connect(a, { version: 3 })).connack.code).toBe(3)
    expect((await connect(a, { version: 5 })).connack.raw).toEqual(frames.connack({ version: 4, code: 1 }))
    const device = await connect(a)
    expect(await device.subscribe(['x', '$share/g/x'], { qos: 2 })).toEqual([1, 0x80])
    await expect(device.publish('x', '', { qos: 2 })).rejects.toThrow('closed')
  })

  test('closes the connection for a dot or a space, unless broker.kind refuses that publish', async () => {
    const { url } = await startNats()
    const [plain, told] = [await tenantsOn({ url }), await tenantsOn({ url, kind: 'nats' })]
    for (const topic of ['x.y', 'x y']) {
      await expect((await plain.connect('a')).publish(topic, '', { qos: 1 })).rejects.toThrow('closed')
      await (await told.connect('a')).publish(topic, '', { qos: 1 })
      expect(told.denials.pop()).toMatchObject({ topic, by: 'broker', rule: 'nats' })
    }
  })

  test('shows a copy of each QoS 1 message to #, which an ACL keeps from clients without a tenant', async () => {
    const { url } = await startNats()
    const rules = [
      { allow: 'all', topics: ['#'] },
      { deny: 'subscribe', topics: ['secret/#'] },
    ]
    const proxy = await testProxy({ broker: { url, kind: 'nats' }, acl: { rules } })
    const [direct, device] = [await connectDevice(url), await connectDevice(proxy)]
    await device.subscribe('#', { qos: 0 })
    await direct.subscribe('#', { qos: 0 })
    await direct.subscribe('secret/x', { qos: 1 })
    await device.publish('secret/x', '', { qos: 1 })
    await expect.poll(() => direct.packets.map(({ topic }) => topic)).toContain('$MQTT/msgs/secret/x')
    await device.publish('end')
    expect(await untilEnd(device)).toEqual([])
  })
})
