import { describe, expect } from 'vitest'
import { startMosquitto } from '../../support/mosquitto.ts'
import { needs } from '../../support/programs.ts'
import { brokerSuite, tenantsOn } from './broker-suite.ts'
import { natsSuite } from './nats-suite.ts'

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

describe('NATS', () => natsSuite('nats-server'))
