// What must hold through mproxy on any broker, with tenants on. docs/reference/brokers.md describes it.
import { expect } from 'vitest'
import { connectDevice } from '../../support/endpoint.ts'
import * as frames from '../../support/frames.ts'
import { testProxy } from '../../support/proxy.ts'

/** Levels that mean something to some broker, or might. */
const ODD = ['.', '..', 'x.y', '*', 'x*', '>', 'x y', '', '%', '%2F', 'x%2Fy', '$x', 'x:y', 'x\\y', 'é']
const RULES = [
  { allow: 'all', topics: ['d/+/temp', 'end'] },
  { deny: 'all', topics: ['d/x/#'] },
  { allow: 'all', topics: ['#'], when: { clientId: 'trusted*' } },
]

let tenantsMade = 0
const topicsOf = (packets) => packets.map(({ topic }) => topic)

/** The deliveries that come before the one to `end`. */
export async function untilEnd(device, end = 'end') {
  const before = []
  for (;;) {
    const packet = await device.next('publish')
    if (packet.qos === 1) device.send(frames.puback(packet.messageId))
    if (packet.topic === end) return before
    before.push(packet)
  }
}

/** A proxy in front of `broker`, and the names of two new tenants. A username is a tenant's name. */
export async function tenantsOn(broker, config = {}) {
  const denials = []
  const proxy = await testProxy({
    broker: { username: 'guest', password: 'guest', ...broker },
    // In place of `auth`, which is not what is tested here.
    hooks: [{ authConnect: () => true, onDeny: (_, denial) => denials.push(denial) }],
    tenants: { exempt: ['backend'] },
    ...config,
  })
  const connect = (username, options) => connectDevice(proxy, { username, ...options })
  const a = `t${++tenantsMade}`
  return {
    proxy,
    denials,
    connect,
    a,
    // A broker that compared prefixes as text would confuse the two.
    b: `${a}-b`,
    /** On a connection of its own, which the broker may close for it. */
    async publishOnce(username, topic, options) {
      const device = await connect(username)
      await Promise.race([device.publish(topic, topic, { qos: 1, ...options }).catch(() => {}), device.closed])
    },
  }
}

/** A client of the broker itself, which sees what really arrives. */
export async function witness({ url }, filter) {
  const device = await connectDevice(url)
  await device.subscribe([filter, 'end'], { qos: 1 })
  return async () => {
    await device.publish('end', '', { qos: 1 })
    return untilEnd(device)
  }
}

/** `test` is from `needs`, `startBroker` gives `{ url }`, and `kind` is that broker's `broker.kind`. */
export function brokerSuite(test, startBroker, kind) {
  // ActiveMQ resumes a session, but never says so in its CONNACK.
  const reportsSessions = kind !== 'activemq'

  async function setUp(config, broker = { kind }) {
    const { url } = await startBroker()
    return { url, ...(await tenantsOn({ url, ...broker }, config)) }
  }

  test('is ready, and carries QoS 0 and 1 within a tenant, under its prefix', async () => {
    const { proxy, connect, a, b } = await setUp({ admin: { url: 'http://127.0.0.1:0' } })
    expect((await fetch(`${proxy.admin.url}/readyz`)).status).toBe(200)
    const [own, other, backend] = [await connect(a), await connect(b), await connect('backend')]
    for (const device of [own, other]) expect(await device.subscribe('#', { qos: 1 })).toEqual([1])
    await backend.subscribe(`tenants/${a}/#`, { qos: 1 })
    for (const qos of [0, 1]) {
      await own.publish('room/temp', `at ${qos}`, { qos })
      expect(await own.next('publish')).toMatchObject({ topic: 'room/temp', text: `at ${qos}`, qos })
      expect(await backend.next('publish')).toMatchObject({ topic: `tenants/${a}/room/temp` })
    }
    await backend.publish(`tenants/${b}/end`, '', { qos: 1 })
    expect(await untilEnd(other)).toEqual([])
  })

  test('keeps empty levels, % and $ inside a topic as they are', async () => {
    const { connect, a } = await setUp()
    const topics = ['x', '/x', 'x/', '//x', 'x//', 'x//y', '/', '%', 'x%2Fy', 'x/$y', 'x:y', 'é']
    const device = await connect(a)
    await device.subscribe([...topics, 'end'], { qos: 1 })
    for (const topic of [...topics, 'end']) await device.publish(topic, topic, { qos: 1 })
    const got = await untilEnd(device)
    // NATS keeps no order across subscriptions.
    while (got.length < topics.length) got.push(await device.next('publish'))
    expect(got.map(({ topic, text }) => [topic, text]).sort()).toEqual(topics.map((topic) => [topic, topic]).sort())
  })

  test('keeps retained messages and wills in their tenant', async () => {
    const { connect, a, b } = await setUp()
    const dying = await connect(a, { will: { topic: 'gone', payload: 'bye' } })
    await dying.publish('state', 'on', { qos: 1, retain: true })
    const [own, other] = [await connect(a), await connect(b)]
    await other.subscribe(['state', 'gone', 'end'])
    await own.subscribe(['state', 'gone'])
    expect(await own.next('publish')).toMatchObject({ topic: 'state', text: 'on', retain: true })
    dying.socket.destroy()
    expect(await own.next('publish')).toMatchObject({ topic: 'gone', text: 'bye' })
    await other.publish('end')
    expect(await untilEnd(other)).toEqual([])
  })

  test('keeps a persistent session for its own tenant, and ends a subscription when asked', async () => {
    const { connect, publishOnce, a, b } = await setUp()
    const persistent = { id: 'same', clean: false }
    const first = await connect(a, persistent)
    await first.subscribe(['news', 'end'], { qos: 1 })
    first.send(frames.disconnect())
    await first.closed
    await publishOnce(a, 'news')
    expect((await connect(b, persistent)).connack).toMatchObject({ code: 0, sessionPresent: false })
    const back = await connect(a, persistent)
    expect(back.connack.sessionPresent).toBe(reportsSessions)
    expect(await back.next('publish')).toMatchObject({ topic: 'news' })
    // RabbitMQ ends only a subscription that was made on this connection.
    await back.subscribe('news', { qos: 1 })
    await back.unsubscribe('news')
    for (const topic of ['news', 'end']) await publishOnce(a, topic)
    expect(await untilEnd(back)).toEqual([])
  })

  test('refuses one filter of several, and a refused delivery does not hold up the next', async () => {
    const { url, connect, a } = await setUp({ acl: { rules: RULES } })
    const [device, inside] = [await connect(a, { id: 'trusted' }), await connectDevice(url)]
    expect(await device.subscribe(['other', 'd/x/#', 'd/#'], { qos: 1 })).toEqual([1, 0x80, 1])
    for (let sent = 0; sent < 50; sent++) await inside.publish(`tenants/${a}/d/x/temp`, '', { qos: 1 })
    await inside.publish(`tenants/${a}/d/end`, '', { qos: 1 })
    expect(await untilEnd(device, 'd/end')).toEqual([])
  })

  test('lets no publish or will past a rule', async () => {
    const { url, connect, publishOnce, a } = await setUp({ acl: { rules: RULES } })
    const arrived = await witness({ url }, `tenants/${a}/d/x/#`)
    const allowed = await connectDevice(url)
    await allowed.subscribe(`tenants/${a}/d/y/temp`, { qos: 1 })
    const topics = [...ODD, 'x.', '.x', 'x', 'y'].map((level) => `d/${level}/temp`)
    for (const topic of topics) {
      const dying = await connect(a, { will: { topic, payload: 'will', qos: 1 } })
      dying.socket.end()
      await dying.closed
      await publishOnce(a, topic)
    }
    // Not up to an `end`, which NATS lets overtake the messages of another subscription.
    await expect.poll(() => allowed.packets.map(({ text }) => text)).toContain('d/y/temp')
    expect(topicsOf(await arrived())).toEqual([])
  })

  test('lets no filter past a rule, for live and for retained messages', async () => {
    const { url, connect, a } = await setUp({ acl: { rules: RULES } })
    const [device, inside] = [await connect(a), await connectDevice(url)]
    const forbidden = ['d/x/temp', 'd/x/y/temp', 'd/y/z/temp', 'd/y/secret']
    const publishAll = async (retain) => {
      for (const topic of forbidden) await inside.publish(`tenants/${a}/${topic}`, 'secret', { qos: 1, retain })
    }
    await publishAll(true)
    await device.subscribe([...ODD, 'y.z', '+'].map((level) => `d/${level}/temp`))
    await publishAll(false)
    await inside.publish(`tenants/${a}/d/end/temp`, '', { qos: 1 })
    expect(topicsOf(await untilEnd(device, 'd/end/temp'))).toEqual([])
  })

  for (const broker of kind ? [{ kind }, {}] : [{}]) {
    const setting = kind ? `, ${broker.kind ? 'with' : 'without'} broker.kind` : ''

    test(`lets no topic out of its tenant${setting}`, async () => {
      const { url, publishOnce, a, b } = await setUp({}, broker)
      const arrived = await witness({ url }, '#')
      const ways = [`../${b}/x`, `/tenants/${b}/x`, `..${b}.x`, '$SYS/x', '$share/g/x', '$JS/API/INFO', '$MQTT/msgs/x']
      for (const topic of [...ODD.filter(Boolean), ...ODD.map((level) => `${level}/x`), ...ways])
        await publishOnce(a, topic)
      // NATS shows its own bookkeeping, which is JSON or empty, and retained messages are those of earlier tests.
      const own = (await arrived()).filter(({ text, retain }) => text && !text.startsWith('{') && !retain)
      expect(topicsOf(own)).toContain(`tenants/${a}/%2F`)
      expect(topicsOf(own).filter((topic) => !topic.startsWith(`tenants/${a}/`))).toEqual([])
    })

    test(`lets no filter see out of its tenant${setting}`, async () => {
      const { url, connect, a, b } = await setUp({}, broker)
      const [device, inside] = [await connect(a), await connectDevice(url)]
      const foreign = [
        `tenants/${b}/x`,
        `tenants/${a}`,
        `tenants/${a}/`,
        `tenants/${a}/$x`,
        'x',
        `$queue/tenants/${a}/x`,
      ]
      const publishAll = async (retain) => {
        for (const topic of foreign) await inside.publish(topic, 'foreign', { qos: 1, retain })
      }
      await publishAll(true)
      const odd = ODD.filter(Boolean).flatMap((level) => [level, `${level}/#`, `$share/${level}/#`])
      const ways = ['#', '+/#', '/#', `../${b}/#`, '$SYS/#', '$MQTT/#', '$JS/#', '$queue/#']
      for (const filter of [...odd, ...ways]) await device.subscribe(filter)
      await publishAll(false)
      await inside.publish(`tenants/${a}/end`, '', { qos: 1 })
      expect(topicsOf(await untilEnd(device))).toEqual([])
    })

    test(`gives each client id of each tenant a session of its own${setting}`, async () => {
      const { connect, a, b } = await setUp({}, broker)
      const long = 'l'.repeat(300)
      const ids = [
        ...ODD.filter(Boolean),
        'x',
        'X',
        'x/y',
        'x_y',
        'x+',
        '+',
        '#',
        'xqos1',
        `${b}:x`,
        `${long}1`,
        `${long}2`,
      ]
      const owners = [...ids.map((id) => [a, id]), [b, 'x'], [b, '*'], ['backend', `${a}:x`]]
      const devices = []
      for (const [username, id] of owners) {
        const device = await connect(username, { id, clean: false })
        expect(device.connack, id).toMatchObject({ code: 0, sessionPresent: false })
        await device.subscribe(`own/${a}/${devices.length}`, { qos: 1 })
        devices.push(device)
      }
      for (const [index, device] of devices.entries()) {
        await device.publish(`own/${a}/${index}`, '', { qos: 1 })
        expect(await device.next('publish')).toMatchObject({ topic: `own/${a}/${index}` })
      }
      for (const device of devices) expect(await device.sync()).toEqual([])
    })

    test(`lets no client id with a line end clear another’s session${setting}`, async () => {
      const { connect, publishOnce, a } = await setUp({}, broker)
      const owner = await connect(a, { id: 'xy', clean: false })
      await owner.subscribe('news', { qos: 1 })
      owner.send(frames.disconnect())
      await owner.closed
      await publishOnce(a, 'news')
      for (const id of ['x\ny', 'xy\r']) await connect(a, { id }).catch(() => {})
      const back = await connect(a, { id: 'xy', clean: false })
      expect(back.connack.sessionPresent).toBe(reportsSessions)
      expect(await back.next('publish')).toMatchObject({ topic: 'news' })
    })
  }

  // RabbitMQ delivers `*` as `+`, which no topic may hold.
  test('lets no topic end a subscriber’s connection', async () => {
    const { connect, publishOnce, a } = await setUp()
    const backend = await connect('backend')
    await backend.subscribe(`tenants/${a}/#`, { qos: 1 })
    for (const topic of ['*', 'x*', '>', '.', 'end']) await publishOnce(a, topic)
    await untilEnd(backend, `tenants/${a}/end`)
    expect(await backend.sync()).toEqual([])
  })

  test('refuses a tenant whose name a broker would read as a pattern', async () => {
    const { connect, a } = await setUp({}, {})
    for (const name of ['*', '>', `${a}.x`, `${a}/x`, `${a}:x`, '+', '$SYS']) {
      expect((await connect(name)).connack.code, name).toBe(5)
    }
  })
}
