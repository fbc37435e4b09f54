import { describe, expect, test } from 'vitest'
import { AccessList } from '../../../src/policy/acl/access-list.ts'
import { accessList, load, someone } from './support.ts'

/** Asks in the form `publish a/b`, and gives whether that is allowed. */
function asker(list) {
  return (request, client = {}, qos?, retain?) => {
    const [action, topic] = request.split(/ (.*)/)
    return list.decide(someone(client), action, topic, qos, retain).allowed
  }
}
const withRules = (...rules) => asker(accessList({ rules }))
const withFile = (file, rules = []) => asker(accessList({ rules }, file))
const EVERYTHING = { allow: 'all', topics: '#' }
const grant = (permission, action, topics?, more?) => ({ permission, action, ...(topics && { topics }), ...more })

describe('rules', () => {
  test('a deny refuses wherever it stands', () => {
    const deny = { deny: 'publish', topics: 'a' }
    for (const may of [withRules(EVERYTHING, deny), withRules(deny, EVERYTHING)]) {
      expect([may('publish a'), may('publish b'), may('receive a')]).toEqual([false, true, true])
    }
  })

  test('a section with no rules refuses everything, and no section allows it', () => {
    const requests = ['publish a', 'subscribe a', 'receive a']
    expect(requests.map((each) => withRules()(each))).toEqual([false, false, false])
    expect(requests.map((each) => asker(accessList(undefined))(each))).toEqual([true, true, true])
  })

  test('a subscription needs one allow that contains it, and no deny that does', () => {
    const may = withRules(
      { allow: 'subscribe', topics: ['a/+', 'b/#', 'c', 'c/+/#'] },
      { deny: 'all', topics: 'b/x/#' },
    )
    expect(['a/+', 'a/x', 'b', 'b/#', 'b/+/y'].filter((filter) => !may(`subscribe ${filter}`))).toEqual([])
    expect(['a/#', '+/x', '#', 'b/x/+', 'c/#'].filter((filter) => may(`subscribe ${filter}`))).toEqual([])
    expect([may('receive b/y'), may('receive b/x/y')]).toEqual([true, false])
  })

  test('a shared subscription is judged by its filter, and refused where it overlaps a deny', () => {
    const may = withRules({ allow: 'subscribe', topics: 'a/#' }, { deny: 'subscribe', topics: 'a/secret' })
    for (const lead of ['$share/g/', '$queue/']) {
      expect(['a/x/#', 'a/+', 'b'].map((filter) => may(`subscribe ${lead}${filter}`))).toEqual([true, false, false])
    }
  })

  test.each([undefined, '', '$SYS', 'a/b', '+', '#', 'a+b'])(
    'a variable of %j voids an allow, and is any one level in a deny',
    (username) => {
      const allowing = withRules({ allow: 'all', topics: ['${username}/#', 'd/x-${username}', 'open'] })
      const requests = ['subscribe +/x', 'subscribe #', 'publish a/b', 'publish $SYS/x', 'publish /x', 'publish d/x-']
      expect(requests.filter((each) => allowing(each, { username }))).toEqual([])
      expect(allowing('publish open', { username })).toBe(true)
      const denying = withRules(EVERYTHING, { deny: 'all', topics: 'd/x-${username}/admin' })
      expect(['d/any/admin', 'd/a/b/admin'].map((topic) => denying(`publish ${topic}`, { username }))).toEqual([
        false,
        true,
      ])
    },
  )

  test('a wildcard in the first level matches $ topics only in a deny', () => {
    expect(withRules({ allow: 'all', topics: ['#', '+/x'] })('receive $SYS/x')).toBe(false)
    const system = { allow: 'all', topics: '$SYS/#' }
    expect(withRules(system)('receive $SYS/x')).toBe(true)
    expect(withRules(system, { deny: 'all', topics: '#' })('receive $SYS/x')).toBe(false)
  })

  test('retain and qos narrow an allow, but not its deliveries', () => {
    const may = withRules({ ...EVERYTHING, retain: false, qos: [0, 1] })
    expect([may('publish a', {}, 1, false), may('publish a', {}, 1, true), may('publish a', {}, 2)]).toEqual([
      true,
      false,
      false,
    ])
    expect([may('subscribe a', {}, 1), may('subscribe a', {}, 2), may('receive a', {}, 2, true)]).toEqual([
      true,
      false,
      true,
    ])
  })

  test('a narrowed deny refuses no delivery', () => {
    const may = withRules(EVERYTHING, { deny: 'all', topics: 'r', retain: true }, { deny: 'all', topics: 'q', qos: 2 })
    expect([may('publish r', {}, 0, true), may('publish q', {}, 2), may('subscribe q', {}, 2)]).toEqual([
      false,
      false,
      false,
    ])
    const passing = [may('publish r'), may('subscribe r'), may('receive r', {}, 0, true), may('receive q', {}, 2)]
    expect([...passing, may('subscribe $share/g/+', {}, 2)]).toEqual([true, true, true, true, true])
  })

  test('a * that comes from a variable is literal', () => {
    const may = withRules({ ...EVERYTHING, when: { clientId: '${username}' } })
    expect([may('publish a', { username: '*', id: 'x' }), may('publish a', { username: '*', id: '*' })]).toEqual([
      false,
      true,
    ])
  })

  test('a decision names its rule, with file and line', () => {
    const list = new AccessList(
      load('acl:\n  rules:\n    - { allow: all, topics: a }\n    - { id: no-b, deny: all, topics: b }'),
    )
    expect(list.decide(someone(), 'publish', 'a')).toMatchObject({ rule: 'acl.rules[0]', place: { line: 3 } })
    expect(list.decide(someone(), 'publish', 'b')).toMatchObject({ rule: 'no-b', place: { line: 4 } })
  })

  test.each([
    ['{ topics: a }', /:3:\d+ .*exactly one of "allow" and "deny"/],
    ['{ allow: all, deny: all, topics: a }', /:3:\d+ .*exactly one of "allow" and "deny"/],
    ['{ allow: all, topics: ["a/#/b"] }', /:3:\d+ .*"a\/#\/b" of acl.rules\[0\] has a misplaced wildcard/],
    ['{ allow: all, topics: ["${username}#"] }', /misplaced wildcard/],
    ['{ allow: all, topics: ["${clientID}"] }', /:3:\d+ .*did you mean \$\{clientId\}/],
    ['{ allow: all, topics: a, when: { clientId: "${user}" } }', /:3:\d+ .*did you mean \$\{username\}/],
    ['allow: all\n      topics: [devices/${clientId}/x]', /:4:\d+ .*quote it/],
  ])('%s is an error with its line', (rule, message) => {
    expect(() => new AccessList(load(`acl:\n  rules:\n    - ${rule}\n`))).toThrow(message)
  })
})

describe('grants', () => {
  const alone = asker(accessList(undefined))

  test('they come after a deny rule, and before an allow rule and the file', () => {
    const may = withFile('pattern f/#', [
      { deny: 'all', topics: 'd' },
      { allow: 'all', topics: 'r/#' },
    ])
    const grants = [grant('deny', 'all', ['r/no', 'f/no']), grant('allow', 'all', ['d', 'g'])]
    const allowed = ['d', 'g', 'r/no', 'r/x', 'f/no', 'f/x', 'z'].filter((topic) => may(`publish ${topic}`, { grants }))
    expect(allowed).toEqual(['g', 'r/x', 'f/x'])
  })

  test('they hold with no acl section, and the first that matches decides', () => {
    const grants = [
      grant('allow', 'all', ['a/x']),
      grant('deny', 'all', ['a/#']),
      grant('allow', 'all', ['a/y', 'b/+']),
    ]
    const requests = ['publish a/x', 'publish a/y', 'publish c', 'subscribe b/+', 'subscribe b/#', 'receive c']
    expect(requests.filter((each) => alone(each, { grants }))).toEqual(['publish a/x', 'subscribe b/+'])
    expect(alone('publish a', { grants: [] })).toBe(false)
  })

  test('one without topics is for every topic, and one with an empty list for none', () => {
    expect(alone('subscribe $SYS/#', { grants: [grant('allow', 'all')] })).toBe(true)
    expect(alone('publish a', { grants: [grant('allow', 'all', [])] })).toBe(false)
  })

  test('they expand the username and the client id, and nothing else', () => {
    const topics = ['u/${username}', 'c/${clientId}', 'l/${clientid}', 'e/${env:PATH}/#', 't/${tenant}', 'f/${file:x}']
    const client = { username: 'ann', id: 'one', tenant: 'acme', grants: [grant('allow', 'publish', topics)] }
    const tried = ['u/ann', 'c/one', 'l/one', `e/${process.env.PATH}`, 't/acme', 'f/${file:x}']
    expect(tried.filter((topic) => alone(`publish ${topic}`, client))).toEqual(['u/ann', 'c/one', 'l/one'])
    expect(alone('subscribe c/+', { id: '+', grants: [grant('allow', 'all', ['c/${clientId}'])] })).toBe(false)
  })

  test('eq admits just that filter, with its deliveries; as a deny it refuses just that filter', () => {
    const only = { grants: [grant('allow', 'all', ['eq a/#'])] }
    const requests = ['subscribe a/#', 'subscribe a/b', 'receive a/b', 'publish a/b']
    expect(requests.map((each) => alone(each, only))).toEqual([true, false, true, false])
    const allBut = { grants: [grant('deny', 'all', ['eq a/#', 'eq s']), grant('allow', 'all')] }
    expect(requests.map((each) => alone(each, allBut))).toEqual([false, true, true, true])
    expect(['receive s', 'subscribe $share/g/+', 'subscribe $share/g/a/+'].map((each) => alone(each, allBut))).toEqual([
      false,
      false,
      true,
    ])
  })

  test.each([
    null,
    'all',
    { permission: 'allow', action: 'all', topic: 'a' },
    grant('permit', 'all'),
    grant('deny', 'pub'),
    grant('allow', 'all', 'a'),
    grant('deny', 'all', ['a/#/b']),
    grant('deny', 'all', [1]),
    { permission: 'allow', action: 'all', topics: null },
    grant('deny', 'all', ['a'], { qos: 1 }),
    grant('deny', 'all', ['a'], { retain: 'true' }),
  ])('the malformed %j refuses everything', (bad) => {
    const client = someone({ grants: [grant('allow', 'all'), bad] })
    const decision = accessList({ mode: 'shadow', rules: [EVERYTHING] }).decide(client, 'publish', 'b')
    expect(decision).toMatchObject({ allowed: false, shadow: false, rule: 'grants[1]' })
  })
})

test('shadow mode lets pass only what would pass without the acl section', () => {
  const list = accessList({ mode: 'shadow', rules: [{ deny: 'all', topics: 'd/#' }] })
  const grants = [grant('deny', 'all', ['d/no']), grant('allow', 'all', ['d/yes'])]
  const shadowed = (topic, client?) => {
    const { allowed, shadow } = list.decide(someone(client), 'publish', topic)
    return !allowed && shadow
  }
  expect([shadowed('d/x'), shadowed('x'), shadowed('d/yes', { grants })]).toEqual([true, true, true])
  expect(['d/no', 'd/x', 'x'].map((topic) => shadowed(topic, { grants }))).toEqual([false, false, false])
})

describe('a Mosquitto file', () => {
  const ann = { username: 'ann' }

  test('it grants any plain subscription; a shared one needs a grant that contains it', () => {
    const may = withFile('user ann\ntopic read a/#\ntopic deny a/secret', [{ deny: 'all', topics: 'no/#' }])
    const filters = ['#', 'a/secret', '$share/g/a/x/#', '$share/g/#', '$share/g/a/+', 'no/x']
    expect(filters.map((filter) => may(`subscribe ${filter}`, ann))).toEqual([true, true, true, false, false, false])
    expect(['a/x', 'a/secret', 'b'].map((topic) => may(`receive ${topic}`, ann))).toEqual([true, false, false])
  })

  test('an allow rule beats its denies, and a user’s grant a pattern’s deny', () => {
    const may = withFile('pattern deny #\nuser ann\ntopic deny a\ntopic b/#', [{ allow: 'all', topics: 'a' }])
    expect(['publish a', 'publish b', 'subscribe $share/g/b/#', 'publish c'].map((each) => may(each, ann))).toEqual([
      true,
      true,
      true,
      false,
    ])
  })

  test('nobody publishes to $SYS by it, but for a bridge’s state', () => {
    const may = withFile('topic $SYS/#\ntopic $share/#')
    const topics = ['$SYS/x', '$share/x', '$SYS/broker/connection/b/state']
    expect(topics.map((topic) => may(`publish ${topic}`))).toEqual([false, false, true])
  })

  test('a * or ${…} in it is text, and a / in an id spans no levels', () => {
    const may = withFile('pattern d/%c/#\nuser a*\ntopic ${username}')
    expect([may('publish ${username}', { username: 'a*' }), may('publish ${username}', ann)]).toEqual([true, false])
    expect([may('publish d/a/b', { id: 'a' }), may('publish d/a/b', { id: 'a/b' })]).toEqual([true, false])
  })

  const TEXT = '# Ünïcode\nuser Zoë Smith\n\ttopic  write  küche/a b \ntopic read x\n'
  test.each([
    ['a byte-order mark', `\ufeff${TEXT}`],
    ['CRLF', TEXT.replaceAll('\n', '\r\n')],
    ['UTF-16', Buffer.from(`\ufeff${TEXT}`, 'utf16le')],
    ['no last newline', TEXT.trimEnd()],
  ])('with %s it reads like the clean one', (_, bytes) => {
    const may = asker(new AccessList(load({ acl: { file: 'a.acl' } }, { 'a.acl': bytes })))
    const requests = ['publish küche/a b', 'receive x', 'publish x']
    expect(requests.map((each) => may(each, { username: 'Zoë Smith' }))).toEqual([true, true, false])
  })

  test.each([
    ['topics read a', 'unknown keyword "topics"; did you mean "topic"?'],
    ['topic raed a', 'unknown access "raed"; did you mean "read"?'],
    ['topic living room', 'a filter with spaces needs'],
    ['topic read a # why', 'a comment needs its own line'],
    ['pattern read %c#', 'misplaced wildcard'],
    ['user', 'lacks its username'],
    ['topic ', 'lacks its filter'],
  ])('the line "%s" is an error', (line, message) => {
    const reading = () => accessList({}, `# first\n${line}\n`)
    expect(reading).toThrow('mosquitto.acl:2  ')
    expect(reading).toThrow(message)
  })
})
