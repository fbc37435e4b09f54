import { randomUUID } from 'node:crypto'
import { describe, expect, test } from 'vitest'
import { Counts } from '../../../src/tools/learn/counts.ts'
import { Distinct, hashOf } from '../../../src/tools/learn/distinct.ts'
import { denial, learned, range, TENANTS, Traffic } from './support.ts'

const user = (username, id = username) => ({ id, username })
const word = (number) => `w${number.toString(26).replace(/\d/g, (digit) => 'qrstuvwxyz'[digit])}`

/** Learns from the traffic that `write` makes, which the rules then have to allow. */
async function from(write, config?, counts?) {
  const traffic = new Traffic()
  write(traffic)
  const result = await learned(traffic, config, counts)
  expect(result.trial.groups).toEqual([])
  return result
}

async function topicsFor(topics) {
  const { rules } = await from((traffic) => {
    const backend = traffic.connect(user('backend'))
    for (const topic of topics) backend.publish(topic)
  })
  return rules.flatMap((rule) => rule.topics)
}

test('a fleet and its backend get a few rules, each with its counts', async () => {
  const { section } = await from((traffic) => {
    const backend = traffic.connect(user('backend', 'mqttjs_0a1b2c3d')).subscribe('$share/workers/devices/+/temp')
    for (const id of range(5, (number) => `dev-${number}`)) {
      const device = traffic.connect(user(`key-${id}`, id), { will: `devices/${id}/status` })
      device
        .subscribe(`devices/${id}/commands/#`)
        .publish(`devices/${id}/temp`)
        .receive(`devices/${id}/commands/reboot`)
      backend.receive(`devices/${id}/temp`).publish(`devices/${id}/commands/reboot`)
    }
  })
  expect(section).toBe(`
# Learned from 31 requests of 6 clients.
# note: rules with the client id in a topic need auth.clientId, or a client can take any id, and its topics with it
acl:
  rules:
    # 1 client, 5 messages
    # review: a + stands for a level that varied, and allows any value there
    - id: backend-publish
      allow: publish
      topics: ["devices/+/commands/reboot"]
      when: { username: "backend" }
    # 1 client, 5 messages, 1 subscription
    - id: backend-subscribe
      allow: subscribe
      topics: ["devices/+/temp"]
      when: { username: "backend" }
    # 5 clients, 5 messages, 5 wills
    # review: this needs auth.clientId, or a client can take any id
    - id: key-dev-publish
      allow: publish
      topics: ["devices/\${clientId}/status", "devices/\${clientId}/temp"]
      when: { username: "key-dev-*" }
    # 5 clients, 5 messages, 5 subscriptions
    # review: this needs auth.clientId, or a client can take any id
    - id: key-dev-subscribe
      allow: subscribe
      topics: ["devices/\${clientId}/commands/#"]
      when: { username: "key-dev-*" }
`)
})

describe('variables', () => {
  test('a lone client whose id is a word does not turn that word into a variable', async () => {
    const { rules } = await from((traffic) => traffic.connect('status').publish('plant/status'))
    expect(rules).toEqual([{ allow: 'publish', topics: ['plant/status'], when: { clientId: 'status' } }])
  })

  test('in a fleet, it gets the variable only where the others have it', async () => {
    const { rules } = await from((traffic) => {
      for (const id of ['kitchen', 'garage', 'status']) traffic.connect(id).publish(`home/${id}/status`)
    })
    const when = { clientId: ['garage', 'kitchen', 'status'] }
    expect(rules).toEqual([{ allow: 'publish', topics: ['home/${clientId}/status'], when }])
  })

  test.each(['w', 'w/status'])('another client’s %s is no evidence for a variable in another topic', async (will) => {
    const { allows, section } = await from((traffic) => {
      traffic.connect(user('dev-1', 'w'), { will })
      const big = traffic.connect(user('dev-2', 'big'))
      for (const number of range(4, String)) big.publish(`big/100${number}`)
    })
    expect(section).toContain('["big/+"]')
    expect(await allows(user('dev-2', 'other'), 'publish', 'other/1')).toBe(false)
  })

  test('a lone name with a number is a variable, unless others use the same topic', async () => {
    const { rules } = await from((traffic) => {
      traffic.connect('v1').publish('api/v1').publish('own/v1')
      traffic.connect('other').publish('api/v1')
    })
    expect(rules.flatMap(({ topics }) => topics)).toEqual(['api/v1', 'own/${clientId}'])
  })

  test('a name may be a part of a level, and the username is preferred to an equal id', async () => {
    const { rules } = await from((traffic) => {
      for (const name of ['A1B2C3', 'D4E5F6']) traffic.connect(user(name)).publish(`tele/plug_${name}/STATE`)
    })
    expect(rules[0].topics).toEqual(['tele/plug_${username}/STATE'])
  })

  test('a value that the ACL would not expand stays text', async () => {
    const { rules } = await from((traffic) => {
      for (const id of ['$a1', '$b2', '', '+']) traffic.connect(user('u', id)).subscribe(`in/${id}`)
    })
    expect(rules.flatMap(({ topics }) => topics).join()).not.toContain('${')
  })
})

describe('+', () => {
  test.each([
    ['serial numbers', range(3, (number) => `SN-00${number}`)],
    ['UUIDs', range(3, () => randomUUID())],
    ['MAC addresses', range(3, (number) => `aa:bb:cc:dd:ee:f${number}`)],
    ['a run of numbered names', range(8, (number) => `room${number}`)],
    ['many words', range(25, word)],
    ['more values than are kept', range(600, word)],
  ])('stands for %s', async (_, values) => {
    expect(await topicsFor(values.map((value) => `a/${value}/b`))).toEqual(['a/+/b'])
  })

  test.each([
    [['battery', 'humidity', 'light', 'pressure', 'temp']],
    [['co2', 'no2', 'o3', 'pm1', 'pm10', 'pm25']],
    [['v1', 'v2', 'v3']],
  ])('does not stand for %j', async (values) => {
    const topics = values.map((value) => `a/${value}`)
    expect(await topicsFor(topics)).toEqual(topics)
  })

  test('stands for two levels that vary together, and never for a first level with $', async () => {
    expect(await topicsFor(range(3, () => `rpc/${randomUUID()}/${randomUUID()}`))).toEqual(['rpc/+/+'])
    expect(await topicsFor(range(4, (number) => `${number === 4 ? '$' : ''}100${number}/x`))).toEqual([
      '$1004/x',
      '+/x',
    ])
  })

  test('does not spread from a backend to a device', async () => {
    const { allows } = await from((traffic) => {
      const backend = traffic.connect(user('backend'))
      for (const number of range(50, String)) backend.publish(`doors/${number}/open`)
      traffic.connect(user('button-1')).publish('doors/7/open')
    })
    expect(await allows(user('button-1'), 'publish', 'doors/8/open')).toBe(false)
  })
})

describe('when', () => {
  const fleet = (traffic, who) => range(30, (number) => traffic.connect(who(number)).publish(`d/${who(number).id}`))

  test.each([
    ['usernames', (number) => user(`dev-${number}`), user('backend')],
    ['ids alone', (number) => ({ id: `dev-${number}` }), { id: 'backend' }],
    ['ids under one login', (number) => user('iot', `dev-${number}`), user('iot', 'backend')],
    ['ids under one login, of one family', (number) => user('iot', `node-${number}`), user('iot', 'node-99')],
    ['a made-up id under one login', (number) => user('iot', `dev-${number}`), user('iot', 'mqttjs_12ab34cd')],
    ['usernames of one family', (number) => user(`user${number}`), user('user99')],
  ])('keeps a wide subscription from the devices, by %s', async (_, who, backend) => {
    const { allows, rules } = await from((traffic) => {
      fleet(traffic, who)
      traffic.connect(backend).subscribe('#').receive('d/x')
    })
    expect(rules).toHaveLength(2)
    expect(await allows(who(1), 'subscribe', '#')).toBe(false)
    expect(await allows(who(31), 'publish', `d/${who(31).id}`)).toBe(true)
  })

  test('a pattern is not used where it would take in another recorded client', async () => {
    const { rules } = await from((traffic) => {
      for (const name of ['svc-1', 'svc-2', 'svc-3']) traffic.connect(user(name)).subscribe('#')
      traffic.connect(user('svc-printer'))
    })
    expect(rules[0].when).toEqual({ username: ['svc-1', 'svc-2', 'svc-3'] })
  })

  test('a pattern that has to stand for too many names is marked for review', async () => {
    const { section } = await from((traffic) => {
      for (const number of range(600, Number)) traffic.connect(user(`u${number}`)).subscribe(number % 2 ? 'a' : 'b')
    })
    expect(section).toContain('# review: this also fits recorded clients that did not need it')
  })

  test('a long list of names gives way to * only where nearly all clients are on it', async () => {
    const { rules } = await from((traffic) => {
      for (const [index, name] of range(50, word).entries()) {
        traffic.connect(user(name)).subscribe(index < 25 ? ['all', 'half'] : 'all')
      }
    })
    expect(rules.map(({ topics, when }) => [topics, when.username])).toEqual([
      [['all'], '*'],
      [['half'], range(25, word).sort()],
    ])
  })

  test('an id that is made up for each connection is not written down', async () => {
    const { rules } = await from((traffic) => {
      traffic.connect(user('backend', `auto-${randomUUID()}`)).subscribe('a')
      traffic.connect(user('backend', `auto-${randomUUID()}`)).publish('a')
      traffic.connect(user('backend', ''), { will: 'a' })
    })
    expect(rules).toEqual([{ allow: 'all', topics: ['a'], when: { username: 'backend' } }])
  })

  test('what all tenants do is one rule, and what one does is for it alone', async () => {
    const { rules } = await from((traffic) => {
      for (const tenant of ['acme', 'globex']) {
        for (const id of ['dev-1', 'dev-2'])
          traffic.connect({ id, username: `${id}@${tenant}`, tenant }).publish(`${tenant}/${id}`)
      }
      traffic.connect({ id: 'ops', username: 'ops@acme', tenant: 'acme' }).subscribe('#')
    }, TENANTS)
    expect(rules).toEqual([
      { allow: 'subscribe', topics: ['#'], when: { tenant: 'acme', username: 'ops@acme' } },
      { allow: 'publish', topics: ['${tenant}/${clientId}'], when: { username: 'dev-*@${tenant}' } },
    ])
  })
})

describe('what is allowed', () => {
  test('a delivery under a subscription from before the recording needs its topic, and no wildcard', async () => {
    const { rules } = await from((traffic) =>
      traffic.connect(user('a')).subscribe('#').receive('$SYS/load').receive('x'),
    )
    expect(rules[0].topics).toEqual(['#', '$SYS/load'])
  })

  test('a filter that another contains is dropped', async () => {
    const { rules } = await from((traffic) => traffic.connect(user('a')).subscribe(['x/+/y', 'x/#', '$queue/x/z']))
    expect(rules[0].topics).toEqual(['x/#'])
  })

  test('a connection that is older than the recording counts with its will and subscriptions', async () => {
    const { rules } = await from((traffic) => {
      traffic.connect(user('a'), { will: 'gone' })
      const [{ time, client, will }] = traffic.events.splice(0)
      const session = { connectedAt: time, cleanStart: true, keepAlive: 0, subscriptions: [{ filter: 'in', qos: 1 }] }
      traffic.events.push({ type: 'present', time, client, will, ...session })
    })
    expect(rules.map(({ allow, topics }) => `${allow} ${topics}`)).toEqual(['publish gone', 'subscribe in'])
  })

  test('what the proxy or the broker refused is left out, and what shadow mode let pass is not', async () => {
    const { rules, remarks } = await from((traffic) => {
      traffic
        .connect({ ...user('a'), version: 5 }, { will: 'no/will', denials: [denial('will', 'acl')] })
        .publish('no/publish', { outcome: 'dropped', denials: [denial('publish', 'acl')] })
        .publish('shadowed', { denials: [denial('publish', 'acl', { shadow: true })] })
        .publish('no/broker', { qos: 1, packetId: 7 })
        .packet('puback', 'down', { packetId: 7, code: 0x87, denials: [denial('publish', 'broker')] })
        .subscribe(
          ['yes', '$share/g/no/filter', 'no/suback'],
          { denials: [denial('subscribe', 'acl', { topic: 'no/filter' })] },
          { denials: [denial('subscribe', 'broker', { topic: 'no/suback' })] },
        )
      const refusal = { code: 5, sessionPresent: false, denials: [denial('connect', 'broker')] }
      traffic
        .connect(user('a'), { will: 'no/login', connack: null })
        .publish('no/early')
        .packet('connack', 'down', refusal)
      traffic.connect(user('a'), { will: 'no/answer', connack: null }).close()
    })
    expect(rules.flatMap(({ topics }) => topics)).toEqual(['shadowed', 'yes'])
    expect(remarks).toEqual([
      'left out 10 requests refused at the time (3 by acl, 7 by broker)',
      'the rules allow 1 request that only shadow mode let pass',
    ])
  })

  test('a session from before the recording gets a remark, and one that began in it does not', async () => {
    const { remarks, trial } = await from((traffic) => {
      const connack = { sessionPresent: true }
      traffic.connect(user('old'), { connack }).receive('in/a')
      traffic.connect(user('new')).subscribe('in/#').close()
      traffic.connect(user('new'), { connack }).receive('in/a')
      const [{ time, client }] = traffic.events
      const session = { connectedAt: time, cleanStart: false, keepAlive: 0, subscriptions: [], ...connack }
      traffic.events.push({ type: 'present', time, client: { ...client, ...user('idle') }, ...session })
    })
    expect(remarks).toEqual([expect.stringMatching(/^2 clients resumed a session .* such as "old", "idle"$/)])
    expect(trial.notes).toEqual(remarks)
  })

  test('an empty recording gives a section that loads, and a remark', async () => {
    const { rules, remarks } = await from(() => {})
    expect([rules, remarks]).toEqual([[], ['there is no traffic to learn from, so this section refuses everything']])
  })
})

describe('a device’s text', () => {
  test.each([
    'a"b',
    "a'b",
    'a #b',
    'a\nacl: {}',
    '\u001b[2J',
    '\u202eabc',
    'a\\',
    '{a}: [b]',
    'true',
    '\u2028',
    '\uffff',
    '$',
  ])('the username %j is written as it is', async (username) => {
    const { rules, section } = await from((traffic) => traffic.connect(user(username, 'c')).publish('"a": */\u202e\\'))
    expect(rules).toEqual([{ allow: 'publish', topics: ['"a": */\u202e\\'], when: { username } }])
    expect(section).toMatch(/^[ -~\n]*$/)
  })

  test.each(['${env:HOME}', '${file:secret}', '${clientId}', '${', '*', 'a*'])(
    '%s never becomes a variable or a wildcard',
    async (text) => {
      const traffic = new Traffic()
      traffic.connect(user(text, 'c')).publish('by-name')
      traffic.connect(text).publish('by-id')
      traffic.connect(user('u', text)).publish(`a/${text}/b`).publish('plain')
      const { rules, remarks, section } = await learned(traffic)
      expect(section).not.toMatch(/\$\{\w/)
      const topics = text.includes('${') ? ['plain'] : [`a/${text}/b`, 'plain']
      expect(rules).toEqual([{ allow: 'publish', topics, when: { username: 'u' } }])
      expect(remarks.join()).toContain('left out 2 requests of clients with a name that no rule can spell')
    },
  )

  test('a delivery that no rule could spell is covered by its subscription', async () => {
    const { remarks } = await from((traffic) => traffic.connect(user('a')).subscribe('+/x').receive('a${b}/x'))
    expect(remarks).toEqual([])
  })
})

describe('bounds', () => {
  test('more tenants and names than there are clientGroups still give a few rules', async () => {
    const { rules, allows } = await from((traffic) => {
      for (const name of range(1700, word)) {
        traffic.connect({ id: `${name}x`, username: `${name}y@${name}`, tenant: name }).publish(`d/${name}x`)
      }
      traffic.connect({ id: 'b', username: 'backend@wr', tenant: 'wr' }).subscribe('#')
    }, TENANTS)
    expect(rules.length).toBeLessThanOrEqual(2)
    expect(await allows(user('wsy@ws', 'wsx'), 'subscribe', '#')).toBe(false)
  })

  test('short of room, tenants share clientGroups before any topic is lost', async () => {
    const write = (traffic) => {
      for (const tenant of range(60, word)) {
        const device = traffic.connect({ id: 'dev-1', username: `iot@${tenant}`, tenant })
        for (const metric of range(8, word)) device.publish(`metrics/${metric}x`)
      }
      traffic.connect({ id: 'ops', username: 'iot@wr', tenant: 'wr' }).subscribe('#')
    }
    const { remarks, allows } = await from(write, TENANTS, new Counts(200_000))
    expect(remarks).toEqual([expect.stringContaining('too many tenants or kinds of name')])
    expect(await allows(user('iot@wr', 'dev-1'), 'subscribe', '#')).toBe(false)
  })

  test('topics that fit no pattern and no memory are left out with a remark, and cost no other client its rule', async () => {
    const traffic = new Traffic()
    traffic.connect(user('quiet')).publish('rare')
    const noisy = traffic.connect(user('noisy'))
    for (const number of range(2000, Number)) noisy.publish([...number.toString(2)].map((bit) => 'ab'[bit]).join('/'))
    const { remarks, allows, trial } = await learned(traffic, '', new Counts(200_000))
    expect(remarks).toEqual([
      expect.stringContaining(`left out ${trial.refused.toLocaleString('en')} requests on topics too varied`),
    ])
    expect(await allows(user('quiet'), 'publish', 'rare')).toBe(true)
  })

  test('a count is exact while it is small, and then close', () => {
    const distinct = new Distinct()
    for (let number = 0; number < 2000; number++) distinct.add(hashOf(`dev-${number}`))
    expect(distinct.describe('client')).toBe('2,000 clients')
    for (let number = 0; number < 200_000; number++) distinct.add(hashOf(`dev-${number}`))
    expect(Math.abs(distinct.count / 200_000 - 1)).toBeLessThan(0.08)
    expect([distinct.size <= 2048, distinct.exact]).toEqual([true, false])
  })
})
