import { dirname } from 'node:path'
import { expect, test } from 'vitest'
import { loadConfig } from '../../../src/config/load.ts'
import { Explainer } from '../../../src/policy/explain/index.ts'
import { connectDevice, scriptedBroker } from '../../support/endpoint.ts'
import * as frames from '../../support/frames.ts'
import { folderWith, runCommand } from '../../support/programs.ts'
import { testProxy } from '../../support/proxy.ts'
import { configFile, load } from '../acl/support.ts'

async function explain(config, action, topic, client = {}) {
  return (await Explainer.load(load(config))).explain({ action, topic, ...client })
}

/** What the proxy does with a request: whether it passes, and under which topic the broker knows it. */
async function outcome(device, broker, { action, topic, qos }, brokerTopic) {
  if (action === 'receive') {
    broker.send(frames.publish(brokerTopic, 'x'))
    return (await device.sync()).some((packet) => packet.topic === topic) && brokerTopic
  }
  await (action === 'publish' ? device.publish(topic, 'x', { qos }) : device.subscribe(topic, { qos }))
  const [sent] = broker.unread.splice(0).filter(({ cmd }) => cmd === action)
  return sent !== undefined && (sent.topic ?? sent.subscriptions[0].topic)
}

test.each([undefined, 'nats'])('it agrees with the proxy, in front of a broker of kind %s', async (kind) => {
  const scripted = await scriptedBroker()
  const values = {
    broker: { url: scripted.url, kind },
    limits: { maxTopicLevels: 4 },
    tenants: { match: '@(.*)$', exempt: ['backend'] },
    acl: {
      rules: [
        { allow: 'all', topics: ['d/${clientId}/#', '$SYS/#'] },
        { allow: 'subscribe', topics: 'd/#', when: { tenant: 'acme', address: '127.0.0.0/8' } },
        { deny: 'all', topics: 'd/+/secret' },
        { deny: 'all', topics: 'd/two/#', qos: 1 },
      ],
    },
  }
  const [proxy, explainer] = [await testProxy(values), await Explainer.load(loadConfig({ values }))]
  const topics = ['d/one/x', 'd/two/x', 'd/one/secret', 'd/one/a.b', 'd/one/a/b/c', '$SYS/x', 'other']
  const requests = [
    ...['publish', 'receive'].flatMap((action) => topics.map((topic) => ({ action, topic, qos: 1 }))),
    ...[...topics, 'd/#', '$share/g/d/one/x/y', '$share/g/d/#'].map((topic) => ({
      action: 'subscribe',
      topic,
      qos: 1,
    })),
  ]
  const deciders = new Set()
  for (const [username, id] of [
    ['a@acme', 'one'],
    ['a@other', 'two'],
    ['backend', 'one'],
    ['a@a.b', 'one'],
  ]) {
    const device = await connectDevice(proxy, { username, id })
    const broker = device.connack.code === 0 ? scripted.connections.at(-1) : undefined
    for (const request of requests) {
      const said = await explainer.explain({ ...request, username, clientId: id, address: '127.0.0.1' })
      const did = broker !== undefined && (await outcome(device, broker, request, said.brokerTopic))
      expect(
        [said.connects, said.allowed && said.brokerTopic],
        `${username} ${request.action} ${request.topic}`,
      ).toEqual([broker !== undefined, did])
      deciders.add(said.by)
    }
  }
  expect([...deciders].sort()).toEqual(['acl', ...(kind ? ['broker'] : []), 'limits', 'tenants'])
})

test.each([
  [{ allow: 'subscribe', topics: 'a/b' }, 'it is for subscribing only'],
  [{ allow: 'all', topics: 'a/b', qos: [1, 2], retain: true }, 'it is narrowed to qos 1 or 2 with retain: true'],
  [{ allow: 'all', topics: ['x/y', 'a/c'] }, '"a/c" does not match "a/b"'],
  [{ allow: 'all', topics: 'a/${username}' }, '"a/${username}" matches nothing, since ${username} is unset'],
  [
    { allow: 'all', topics: 'a/${clientId}' },
    expect.stringContaining('${clientId} is "x/y", which starts with $ or holds /'),
  ],
  [
    { allow: 'all', topics: 'a/b', when: { username: ['u', 'v'] } },
    'it needs username "u" or "v", and this client has none',
  ],
  [
    { allow: 'all', topics: 'a/b', when: { address: '10.0.0.0/8' } },
    'it needs address "10.0.0.0/8", and this client has "192.0.2.1"',
  ],
])('it says why %j missed', async (rule, why) => {
  const rules = [{ allow: 'all', topics: 'far/away/from/it', when: { tenant: 't' } }, rule]
  const { misses } = await explain({ acl: { rules } }, 'publish', 'a/b', { clientId: 'x/y' })
  expect(misses).toMatchObject([{ rule: 'acl.rules[1]', why: [why] }])
})

test('it says what it cannot know', async () => {
  const config = { hooks: ['./h.js'], acl: { rules: [{ allow: 'all', topics: '${clientId}' }] } }
  const { notes } = await explain(config, 'publish', 'a')
  expect(notes).toEqual(
    [/hooks were not run/, /no grants/, /client id, and none was given/].map((each) => expect.stringMatching(each)),
  )
})

test('an id that auth.clientId forbids cannot connect', async () => {
  const config = { auth: { anonymous: true, clientId: '${username}' } }
  const ask = (clientId) => explain(config, 'publish', 'a', { username: 'ann', clientId })
  expect([await ask('ann'), await ask('bob')]).toMatchObject([{ allowed: true }, { connects: false, by: 'auth' }])
})

const CONFIG = `acl:
  mode: shadow
  rules:
    - allow: publish
      topics: ["\${tenant}/\${clientId}/\${username}"]
      when: { attributes: { role: b=c }, address: 10.0.0.0/8 }
      qos: 1
      retain: true
`
const command = (...args) => runCommand(['explain', ...args], { cwd: dirname(configFile(CONFIG)) })

test('the command takes every part of a client, and exits with 0 for what is allowed', async () => {
  const flags =
    '--tenant t --client-id c --username u --attribute role=b=c --attribute role=a --address 10.0.0.1 --qos 1 --retain --json'
  const { status, stdout } = await command('publish', 't/c/u', ...flags.split(' '))
  expect(JSON.parse(stdout)).toMatchObject({ decision: 'allow', rule: 'acl.rules[0]', line: 4, brokerTopic: 't/c/u' })
  expect(status).toBe(0)
})

test('it exits with 1 for what the rules refuse, in shadow mode too, and prints no raw control character', async () => {
  const { status, stdout } = await command('receive', 'a\u202e', '--username', '\u009b2J')
  expect(stdout).toMatch(/^denied: receive a\\u202e\n.*\\u009b2J[\s\S]*shadow: /)
  expect(status).toBe(1)
})

test('it exits with 2 for bad input, and where there is no config', async () => {
  const results = await Promise.all([
    command('publish', 'a/#'),
    command('publish', 'a', '--attribute', 'role'),
    runCommand(['explain', 'publish', 'a'], { cwd: folderWith() }),
  ])
  const causes = [/holds a wildcard/, /NAME=VALUE/, /no mproxy.yaml here/]
  expect(results).toEqual(causes.map((cause) => ({ status: 2, stdout: '', stderr: expect.stringMatching(cause) })))
})
