import fc from 'fast-check'
import { expect } from 'vitest'
import { startMosquitto } from '../../support/mosquitto.ts'
import { connect, isAlive, proxyWith, test } from '../auth/rig.ts'

// One tenant's name begins the other's. OTHER stands for the other tenant's name.
const topic = fc.constantFrom(
  'x',
  'x',
  'x/y',
  '/',
  '/x',
  'tenants/OTHER/x',
  '../OTHER/x',
  'x/$y',
  '$SYS/x',
  '$share/g/x',
)
const filter = fc
  .tuple(
    fc.constantFrom('', '', '', '$share/g/', '$share/OTHER/'),
    fc.constantFrom('#', '#', '+', '+/#', '+/+/x', 'x', 'x/#', '/#', 'tenants/#', 'tenants/OTHER/#', '$SYS/#'),
  )
  .map((parts) => parts.join(''))
const message = fc.record({ topic, retain: fc.boolean(), responseTopic: fc.option(topic, { nil: undefined, freq: 2 }) })
const login = fc.record({
  clientId: fc.constantFrom('x', 'x', 'y', 'OTHER:x', ':x', ''),
  protocolVersion: fc.constantFrom(4, 5, 5),
  will: fc.option(message, { nil: undefined }),
})
const step = fc.record({
  tenant: fc.nat(1),
  device: fc.nat(5),
  action: fc.oneof(
    { weight: 2, arbitrary: fc.record({ login }) },
    { weight: 3, arbitrary: fc.record({ subscribe: filter }) },
    { weight: 1, arbitrary: fc.record({ unsubscribe: filter }) },
    { weight: 6, arbitrary: fc.record({ message, qos: fc.constantFrom(0, 1, 2) }) },
    { weight: 1, arbitrary: fc.constant({ vanish: true }) },
  ),
})

/** One tenant's devices, on the proxy or on a broker of its own. There, `$` topics are left out: a tenant has none. */
class World {
  devices = []
  live = []

  constructor(url, username, isOwnBroker) {
    Object.assign(this, { url, username, isOwnBroker })
  }

  skips(name) {
    return this.isOwnBroker && name.startsWith('$')
  }

  async join({ will, ...options }, payload) {
    const properties = will?.responseTopic ? { responseTopic: will.responseTopic } : {}
    const lastWords = will && !this.skips(will.topic) ? { ...will, payload, properties } : undefined
    const device = await connect(this.url, {
      ...options,
      username: this.username,
      will: lastWords,
      autoAssignTopicAlias: true,
    })
    expect(device.code).toBe(0)
    this.devices.push(device)
    this.live.push(device)
  }

  async act({ login, subscribe, unsubscribe, message, qos, vanish }, index, payload) {
    if (login || this.live.length === 0) await this.join(login ?? { clientId: 'x' }, payload)
    const { client, ended } = this.live[index % this.live.length]
    if (subscribe && !(this.isOwnBroker && subscribe.includes('$SYS'))) await client.subscribeAsync(subscribe)
    if (unsubscribe) await client.unsubscribeAsync(unsubscribe)
    if (message && !this.skips(message.topic)) {
      const { topic, retain, responseTopic } = message
      const properties = responseTopic ? { responseTopic } : {}
      await client.publishAsync(topic, payload, { qos, retain, properties }).catch((error) => {
        if (!topic.startsWith('$')) throw error
      })
      await isAlive({ client, ended })
    }
    if (vanish) {
      client.stream.end()
      await ended
    }
    await this.settle()
  }

  async settle() {
    const alive = await Promise.all(this.live.map(isAlive))
    this.live = this.live.filter((_, index) => alive[index])
  }

  /** Sorted, since the order of retained messages is the broker's choice. */
  async outcome() {
    await this.settle()
    return this.devices.map((device) => ({
      connected: this.live.includes(device),
      messages: device.messages.map((each) => JSON.stringify(each)).sort(),
    }))
  }

  async close() {
    await Promise.all(this.live.map(({ client }) => client.endAsync()))
    if (!this.isOwnBroker) return
    const sweeper = await connect(this.url)
    await sweeper.client.subscribeAsync('#')
    await isAlive(sweeper)
    for (const { topic } of [...sweeper.messages])
      await sweeper.client.publishAsync(topic, '', { qos: 1, retain: true })
    await sweeper.client.endAsync()
  }
}

test('whatever two tenants send, each sees just what it would on a broker of its own', async () => {
  const { url } = await proxyWith({ tenants: {} })
  const ownBrokers = [await startMosquitto(), await startMosquitto()]
  let [runs, deliveries] = [0, 0]
  const property = fc.asyncProperty(fc.array(step, { maxLength: 50, size: 'max' }), async (steps) => {
    const names = [`t${++runs}`, `t${runs}_`]
    const shared = names.map((name) => new World(url, name, false))
    const alone = names.map((name, index) => new World(ownBrokers[index].url, name, true))
    try {
      for (const [count, { tenant, device, action }] of steps.entries()) {
        const named = JSON.parse(JSON.stringify(action).replaceAll('OTHER', names[1 - tenant]))
        await Promise.all(
          [shared, alone].map((worlds) => worlds[tenant].act(named, device, `${names[tenant]} ${count}`)),
        )
      }
      const [seen, expected] = await Promise.all(
        [shared, alone].map((worlds) => Promise.all(worlds.map((world) => world.outcome()))),
      )
      expect(seen).toEqual(expected)
      deliveries += seen.flat().flatMap(({ messages }) => messages).length
    } finally {
      await Promise.all([...shared, ...alone].map((world) => world.close()))
    }
  })
  await fc.assert(property, { seed: Number(process.env.SEED ?? 1), numRuns: Number(process.env.RUNS ?? 25) })
  expect(deliveries).toBeGreaterThan(25)
})
