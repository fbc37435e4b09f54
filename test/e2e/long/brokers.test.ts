import { describe, expect } from 'vitest'
import { brokerSuite, tenantsOn, untilEnd, witness } from '../deploy/broker-suite.ts'
// Mosquitto and the system's NATS, so that one command covers all.
import '../deploy/brokers.test.ts'
import { sharedActivemq } from '../../support/activemq.ts'
import { connectDevice } from '../../support/endpoint.ts'
import { startMosquitto } from '../../support/mosquitto.ts'
import { startNats } from '../../support/nats.ts'
import { needs, run } from '../../support/programs.ts'
import { testProxy } from '../../support/proxy.ts'
import { sharedRabbitmq } from '../../support/rabbitmq.ts'
import { natsSuite } from '../deploy/nats-suite.ts'
import { probedSuite } from '../deploy/probed-suite.ts'

const EVERYTHING = {
  versions: { 3.1: true, '3.1.1': true, 5: true },
  qos: { 0: true, 1: true, 2: true },
  shared: true,
  retained: true,
  retainedForWildcards: true,
}
const WITHOUT_5 = { ...EVERYTHING, versions: { ...EVERYTHING.versions, 5: false }, shared: false }
const WITHOUT_QOS_2 = { qos: { 0: true, 1: true, 2: false } }
const NATS = { ...WITHOUT_5, versions: { 3.1: false, '3.1.1': true, 5: false } }
const RABBITMQ = { ...WITHOUT_QOS_2, shared: false, retainedForWildcards: false, misread: '*.' }
const escaping = (kind, version) => ({ kind, escape: true, ...(version && { version }) })

function leavesNoQueue(test, startRabbitmq) {
  test('probe has left no queue', async () => {
    const { program, env } = (await startRabbitmq()).rabbitmqctl
    const { status, stdout } = await run(program, ['list_queues', 'name'], { env })
    expect([status, stdout]).toEqual([0, expect.not.stringContaining('mproxyprobe')])
  })
}

describe('embedded', () => probedSuite(needs(), () => ({ url: 'embedded' }), WITHOUT_5, { version: '3.1.1' }))

describe('Mosquitto', () => probedSuite(needs('mosquitto'), startMosquitto, EVERYTHING, {}))

describe('NATS 2.9', () => {
  const findings = { ...NATS, ...WITHOUT_QOS_2, misread: ' *.>' }
  const startOld = async (skip) => {
    const nats = await startNats()
    return nats.isOld ? nats : skip('the system’s nats-server is newer')
  }
  probedSuite(needs('nats-server'), startOld, findings, escaping('nats', '3.1.1'))
})

describe('NATS 2.10', () => {
  const program = 'nats-server-2.10'
  probedSuite(needs(program), () => startNats([], program), { ...NATS, misread: ' *>' }, escaping('nats', '3.1.1'))
  natsSuite(program)
})

describe('ActiveMQ', () => {
  const test = needs('activemq', 'java')
  const startActivemq = sharedActivemq()
  probedSuite(test, startActivemq, { ...WITHOUT_5, misread: ' ,?' }, escaping('activemq', '3.1.1'))
  brokerSuite(test, startActivemq, 'activemq')
})

describe('RabbitMQ 4', () => {
  const test = needs('rabbitmq-server-4')
  const startRabbitmq = sharedRabbitmq(4)
  probedSuite(test, startRabbitmq, { ...EVERYTHING, ...RABBITMQ }, escaping('rabbitmq'))
  leavesNoQueue(test, startRabbitmq)
  brokerSuite(test, startRabbitmq, 'rabbitmq')
})

describe('RabbitMQ 3', () => {
  const test = needs('rabbitmq-server', 'epmd')
  const startRabbitmq = sharedRabbitmq()
  const told = async () => tenantsOn({ url: (await startRabbitmq()).url, kind: 'rabbitmq' })
  probedSuite(test, startRabbitmq, { ...WITHOUT_5, ...RABBITMQ }, escaping('rabbitmq', '3.1.1'))
  leavesNoQueue(test, startRabbitmq)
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
