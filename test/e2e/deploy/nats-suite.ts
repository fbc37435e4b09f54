import { expect } from 'vitest'
import { connectDevice } from '../../support/endpoint.ts'
import * as frames from '../../support/frames.ts'
import { startNats as startProgram } from '../../support/nats.ts'
import { needs } from '../../support/programs.ts'
import { testProxy } from '../../support/proxy.ts'
import { brokerSuite, tenantsOn, untilEnd } from './broker-suite.ts'

/** For any version of NATS. */
export function natsSuite(program) {
  const test = needs(program)
  const startNats = () => startProgram([], program)
  brokerSuite(test, startNats, 'nats')

  test('has only MQTT 3.1.1, and QoS 2 from version 2.10 on', async () => {
    const { url, isOld } = await startNats()
    const { proxy, connect, a } = await tenantsOn({ url, kind: 'nats' })
    expect((await connect(a, { version: 3 })).connack.code).toBe(3)
    expect((await connect(a, { version: 5 })).connack.raw).toEqual(frames.connack({ version: 4, code: 1 }))
    const device = await connect(a)
    expect(await device.subscribe(['x', '$share/g/x'], { qos: 2 })).toEqual([isOld ? 1 : 2, 0x80])
    const [own, devices] = await Promise.allSettled([
      proxy.publish('y', '', { qos: 2, tenant: a }),
      device.publish('y', '', { qos: 2 }),
    ])
    expect([own.reason?.code, devices.value?.cmd]).toEqual(isOld ? ['bad-option', undefined] : [undefined, 'pubrec'])
  })

  test('closes the connection for a space, and before 2.10 for a dot, unless broker.kind refuses that publish', async () => {
    const { url, isOld } = await startNats()
    const [plain, told] = [await tenantsOn({ url }), await tenantsOn({ url, kind: 'nats' })]
    for (const topic of isOld ? ['x.y', 'x y'] : ['x y']) {
      await expect((await plain.connect('a')).publish(topic, '', { qos: 1 })).rejects.toThrow('closed')
      await (await told.connect('a')).publish(topic, '', { qos: 1 })
      expect(told.denials.pop()).toMatchObject({ topic, by: 'broker', rule: 'nats', code: 'bad-topic' })
    }
  })

  test('takes a dot from version 2.10 on, with broker.kind too', async () => {
    const { url, isOld } = await startNats()
    const { proxy, connect, a } = await tenantsOn({ url, kind: 'nats' })
    const device = await connect(a)
    expect(await device.subscribe(['spBv1.0/#', 'end'])).toEqual([isOld ? 0x80 : 0, 0])
    await device.publish('spBv1.0/device', '', { qos: 1 })
    const publish = (topic) => proxy.publish(topic, '', { tenant: a })
    const [dotted] = await Promise.allSettled([publish('spBv1.0/proxy'), publish('end')])
    expect(dotted.reason?.code).toBe(isOld ? 'bad-topic' : undefined)
    const topics = (await untilEnd(device)).map(({ topic }) => topic)
    expect(topics).toEqual(isOld ? [] : ['spBv1.0/device', 'spBv1.0/proxy'])
  })

  test('before 2.10, shows a copy of each QoS 1 message to #, which an ACL keeps from clients without a tenant', async () => {
    const { url, isOld } = await startNats()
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
    await expect
      .poll(() => direct.packets.map(({ topic }) => topic))
      .toContain(isOld ? '$MQTT/msgs/secret/x' : 'secret/x')
    await device.publish('end')
    expect(await untilEnd(device)).toEqual([])
  })
}
