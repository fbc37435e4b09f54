// What `mproxy probe` says of a broker, and that the section which it prints works.
import { expect } from 'vitest'
import { RESERVABLE } from '../../../src/config/broker-kinds.ts'
import { connectDevice } from '../../support/endpoint.ts'
import { runCommand } from '../../support/programs.ts'
import { tenantsOn } from './broker-suite.ts'

/** The topics of the next deliveries, sorted: some brokers keep no order across subscriptions. */
async function nextTopics(device, count) {
  const topics = []
  while (topics.length < count) {
    const { topic, text } = await device.next('publish')
    topics.push(topic === text ? topic : `${text} as ${topic}`)
  }
  return topics.sort()
}

/** `misread` in `findings` is a string of characters, and `section` is what probe is to print beside the URL. */
export function probedSuite(test, startBroker, { misread = '', ...findings }, section) {
  // The first test shows that it is the printed one.
  const setUp = async (skip, config) => tenantsOn({ url: (await startBroker(skip)).url, ...section }, config)

  test('probe tells what it does, and leaves no retained message', async ({ skip }) => {
    const { url } = await startBroker(skip)
    const env = { ...process.env, MPROXY_PASSWORD: 'guest' }
    const { status, stdout, stderr } = await runCommand(['probe', url, '--username', 'guest', '--json'], { env })
    expect([status, stderr]).toEqual([0, ''])
    const report = JSON.parse(stdout)
    expect(report).toMatchObject({ ...findings, notes: [] })
    expect(report.misread.map(({ character }) => character).join('')).toBe(misread)
    expect(report.broker).toEqual({ url, ...section })
    if (url === 'embedded') return
    const direct = await connectDevice(url)
    const kept = Array.from({ length: 9 }, (_, area) => `${report.prefix}/${area}/kept`)
    await direct.subscribe([...kept, 'last'])
    await direct.publish('last', 'last')
    expect(await nextTopics(direct, 1)).toEqual(['last'])
  })

  test('probe’s section carries every character within its tenant, and no further', async ({ skip }) => {
    const { connect, a, b } = await setUp(skip)
    const odd = [...RESERVABLE].flatMap((character) => [`x/${character}`, `x${character}tenants/${b}/y`])
    // Without a kind, mproxy refuses a comma before a tenant's prefix.
    const topics = [...odd, 'x/%2E', 'x/%252E', 'x/%2C', ' x', `x,tenants.${b}.y`]
      .filter((topic) => section.kind || !topic.startsWith('x,tenants'))
      .sort()
    const [own, exact, other] = [await connect(a), await connect(a), await connect(b)]
    await own.subscribe('#')
    await exact.subscribe(topics)
    await other.subscribe(['#', `x,tenants/${a}/#`, `x.tenants/${a}/*`])
    for (const topic of topics) await own.publish(topic, topic)
    for (const device of [own, exact]) expect(await nextTopics(device, topics.length)).toEqual(topics)
    for (const device of [own, other]) await device.publish('x/.', 'x/.')
    for (const device of [own, exact, other]) expect(await nextTopics(device, 1)).toEqual(['x/.'])
  })

  test('probe’s section carries Sparkplug’s retained state, will and commands, with an MQTT 5 host', async ({
    skip,
  }) => {
    const { proxy, connect, a } = await setUp(skip)
    const [state, death, command] = ['STATE/host', 'plant/NDEATH/node', 'plant/NCMD/node'].map(
      (end) => `spBv1.0/${end}`,
    )
    const [host, node] = [
      await connect(a, { version: 5 }),
      await connect(a, { will: { topic: death, payload: death } }),
    ]
    await host.subscribe('spBv1.0/+/NDEATH/#')
    await host.publish(state, state, { qos: 1, retain: true })
    await node.subscribe([state, command])
    await proxy.publish(command, command, { tenant: a })
    expect(await nextTopics(node, 2)).toEqual([state, command])
    node.socket.destroy()
    expect(await nextTopics(host, 1)).toEqual([death])
  })

  test('probe’s section lets an e-mail address be a username in a rule', async ({ skip }) => {
    const tenants = { match: '@([a-z]+)\\.' }
    const { connect } = await setUp(skip, { tenants, acl: { rules: [{ allow: 'all', topics: 'u/${username}/#' }] } })
    const names = ['ann.lee@acme.example', 'ann%2Elee@acme.example']
    const devices = [await connect(names[0]), await connect(names[1])]
    const topics = names.map((name) => `u/${name}/temp`)
    for (const [index, name] of names.entries()) expect(await devices[index].subscribe(`u/${name}/#`)).toEqual([0])
    for (const [index, topic] of topics.entries()) {
      await devices[index].publish(topic, topic)
      expect(await nextTopics(devices[index], 1)).toEqual([topic])
    }
    for (const device of devices) expect(await device.sync()).toEqual([])
  })
}
