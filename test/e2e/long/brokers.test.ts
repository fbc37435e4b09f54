import { describe, expect } from 'vitest'
import { brokerSuite, tenantsOn, untilEnd, witness } from '../deploy/broker-suite.ts'
// Mosquitto and NATS, so that one command covers all three.
import '../deploy/brokers.test.ts'
import { connectDevice } from '../../support/endpoint.ts'
import { needs } from '../../support/programs.ts'
import { testProxy } from '../../support/proxy.ts'
import { sharedRabbitmq } from '../../support/rabbitmq.ts'

describe('RabbitMQ', () => {
  const test = needs('rabbitmq-server', 'epmd')
  const startRabbitmq = sharedRabbitmq()
  const told = async () => tenantsOn({ url: (await startRabbitmq()).url, kind: 'rabbitmq' })
  brokerSuite(test, startRabbitmq, 'rabbitmq')

  test('has MQTT 3.1 and 3.1.1, no QoS 2, and retained messages only for a filter without wildcards', async () => {
    const { connect, a } = await told()
    expect((await connect(a, { version: 5 })).connack.code).toBe(0x88)
    const device = await connect(a, { version: 3 })
    await device.publish('kept/x', 'on', { qos: 1, retain: true })
    expect(await device.subscribe(['kept/+', '$share/g/x'], { qos: 2 })).toEqual([1, 0x80])
    await device.publish('kept/end', '', { qos: 1 })
    expect(await untilEnd(device, 'kept/end')).toEqual([])
  })

  test('answers a QoS 2 publish with a PUBACK', async () => {
    const { connect, a } = await told()
    const device = await connect(a)
    device.publish('x', '', { qos: 2 }).catch(() => {})
    expect(await device.next()).toMatchObject({ cmd: 'puback' })
  })

  test('lets a dot past a rule without broker.kind', async () => {
    const { url } = await startRabbitmq()
    const rules = [
      { allow: 'all', topics: ['d/+/temp'] },
      { deny: 'all', topics: ['d/x/#'] },
    ]
    const { publishOnce, a } = await tenantsOn({ url }, { acl: { rules } })
    const arrived = await witness({ url }, `tenants/${a}/d/x/#`)
    await publishOnce(a, 'd/x.y/temp')
    expect(await arrived()).toMatchObject([{ topic: `tenants/${a}/d/x/y/temp` }])
  })

  test('delivers * as + without broker.kind, for which mproxy ends the subscriber’s connection', async () => {
    const { connect, publishOnce, a } = await tenantsOn({ url: (await startRabbitmq()).url })
    const device = await connect(a)
    await device.subscribe('#')
    await publishOnce(a, 'x*')
    expect(await device.rest()).toEqual([])
  })

  test('reads a username as VHOST:USER, so that spelling is refused where a rule names users', async () => {
    const { url } = await startRabbitmq()
    const rules = [
      { allow: 'all', topics: ['#'] },
      { deny: 'publish', topics: ['locked'], when: { username: 'guest' } },
    ]
    const proxy = await testProxy({ broker: { url, kind: 'rabbitmq' }, acl: { rules } })
    const arrived = await witness({ url }, 'locked')
    for (const username of ['guest', '/:guest']) {
      const device = await connectDevice(proxy, { username, password: 'guest' })
      expect(device.connack.code).toBe(username === 'guest' ? 0 : 5)
      if (device.connack.code === 0) await device.publish('locked', username, { qos: 1 })
    }
    expect(await arrived()).toEqual([])
  })
})
