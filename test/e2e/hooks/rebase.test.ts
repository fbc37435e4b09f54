import fc from 'fast-check'
import mqtt from 'mqtt'
import { expect, onTestFinished, test } from 'vitest'
import rebase from '../../../hooks/rebase.ts'
import { matches } from '../../../src/topics/match.ts'
import { startMosquitto } from '../../support/mosquitto.ts'
import { needs } from '../../support/programs.ts'
import { testProxy } from '../../support/proxy.ts'

async function connect(url, options) {
  const client = await mqtt.connectAsync(url, { protocolVersion: 5, reconnectPeriod: 0, ...options })
  onTestFinished(() => client.endAsync(true))
  client.got = []
  client.on('message', (topic, _, { properties }) =>
    client.got.push([topic, properties?.responseTopic].join(' ').trim()),
  )
  return client
}

needs('mosquitto')('publishes, filters, deliveries, response topics and wills are mapped', async () => {
  const broker = await startMosquitto()
  const hooks = [{ module: rebase, options: { device: 'legacy/', broker: 'devices/' } }]
  const [{ url }] = (await testProxy({ broker: { url: broker.url }, hooks })).listeners
  const backend = await connect(broker.url)
  const device = await connect(url, { will: { topic: 'legacy/gone', payload: 'x' } })
  await backend.subscribeAsync('#', { nl: true })
  await device.subscribeAsync(['$share/g/legacy/in/#', 'legacy/off'])
  await device.unsubscribeAsync('legacy/off')

  await backend.publishAsync('devices/off', '', { qos: 1 })
  await backend.publishAsync('devices/in/1', '', { properties: { responseTopic: 'devices/re' } })
  await expect.poll(() => device.got).toEqual(['legacy/in/1 legacy/re'])

  await device.publishAsync('legacy/out', '', { properties: { responseTopic: 'legacy/re' } })
  await device.publishAsync('legacyx/out', '', { qos: 1 })
  device.stream.destroy()
  await expect.poll(() => backend.got).toEqual(['devices/out devices/re', 'legacyx/out', 'devices/gone'])
})

/** What a subscriber to `filter` gets when a device publishes to `topic`: a name, nothing, or a refusal. */
function outcome(options, filter, topic) {
  const hook = rebase(options)
  const [client, subscription, message] = [{ state: {} }, { filter }, { topic, properties: {} }]
  if (hook.authSubscribe(client, subscription)) return 'refused'
  hook.authPublish({ state: {} }, message)
  if (!matches(subscription.filter, message.topic)) return undefined
  hook.authDeliver(client, message)
  return message.topic
}

test.each([
  ['old/', 'new/', '#', 'old/t', 'old/t'],
  ['old/', 'new/', '+/t', 'old/t', 'old/t'],
  ['old/', 'new/', 'old/#', 'old', 'old'],
  ['old/', 'new/', 'new/#', 'old/t', 'new/t'],
  ['old/', 'a/b/', '+/t', 'old/t', 'refused'],
  ['', 'new/', '#', 't', 't'],
  ['', 'new/', '$SYS/#', '$SYS/t', '$SYS/t'],
  ['old/', '', '$SYS/#', 'old/$SYS/t', undefined],
])('%j to %j: a subscriber to %s, of %s, gets %s', (device, broker, filter, topic, expected) => {
  expect(outcome({ device, broker }, filter, topic)).toBe(expected)
})

test('a granted filter gets each message that it matches, and only names that it matches', () => {
  const path = (...levels) =>
    fc.array(fc.constantFrom(...levels), { minLength: 1, maxLength: 3 }).map((all) => all.join('/'))
  const filters = fc.oneof(
    path('o', 'n', 'x', '+'),
    path('o', 'n', 'x', '+').map((text) => `${text}/#`),
    fc.constant('#'),
  )
  const prefixes = fc.record({ device: fc.constantFrom('o/', 'o/x/', ''), broker: fc.constantFrom('n/', 'n/x/') })
  fc.assert(
    fc.property(prefixes, filters, path('o', 'n', 'x'), (options, filter, topic) => {
      const got = outcome(options, filter, topic)
      if (got === 'refused') return
      if (matches(filter, topic)) expect(got).toBeDefined()
      if (got !== undefined) expect(matches(filter, got)).toBe(true)
    }),
    { seed: 1, numRuns: 5000 },
  )
})

test.each([{}, { device: 'old', broker: 'new/' }, { device: 'old/', broker: '+/' }])('%j is refused', (options) => {
  expect(() => rebase(options)).toThrow('must be a prefix')
})
