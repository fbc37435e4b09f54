import { deny, routes, topic } from 'mproxy'
import { describe, expect, test } from 'vitest'
import { z } from 'zod'
import { deviceThrough, gate, kitWith, lines } from './kit.ts'

const status = topic('devices/:id/status', z.object({ online: z.boolean() }))
const json = topic('j', 'json')
const faultsOf = (kit) => kit.faults.map(({ error }) => error.message)

/** Handlers that write their name and params down. */
function recorder() {
  const calls = []
  return {
    calls,
    note:
      (name) =>
      ({ params }) =>
        void calls.push([name, ...Object.values(params)].join(' ')),
  }
}

describe('dispatch', () => {
  test('each phase gets the client, the message, the params and the data', async () => {
    const seen = []
    const hook = routes()
    for (const phase of ['authPublish', 'onPublish', 'authDeliver', 'onDeliver']) {
      hook[phase](
        status,
        ({ client, message, params, data }) => void seen.push([phase, client.id, message.qos, params, data]),
      )
    }
    const { device } = await deviceThrough(hook)
    await device.publish('devices/x/status', { online: true })
    await device.deliver('devices/y/status', { online: false }, { qos: 2 })
    expect(seen).toEqual([
      ['authPublish', 'a', 1, { id: 'x' }, { online: true }],
      ['onPublish', 'a', 1, { id: 'x' }, { online: true }],
      ['authDeliver', 'a', 2, { id: 'y' }, { online: false }],
      ['onDeliver', 'a', 2, { id: 'y' }, { online: false }],
    ])
  })

  test('all that match run in the order added, async ones too, until one refuses', async () => {
    const { calls, note } = recorder()
    const hook = routes({ name: 'mine' })
      .authPublish('a/#rest', async (routed) => note('first')(routed))
      .authPublish('other', note('never'))
      .authPublish('a/b', note('second'))
      .authPublish(':x/b', async () => deny('no', { code: 'quota-exceeded' }))
      .authPublish('#', note('never'))
    const { device } = await deviceThrough(hook)
    expect(await device.publish('a/b')).toMatchObject({
      allowed: false,
      code: 0x97,
      denial: { by: 'mine', reason: 'no' },
    })
    expect(calls).toEqual(['first b', 'second'])
  })

  test('the fallback takes the rest, $ topics too, but not what failed its schema', async () => {
    const rest = []
    const hook = routes()
      .onPublish(status, () => {})
      .fallback('onPublish', ({ message, data }) => rest.push(`${message.topic} ${data}`))
    const { device } = await deviceThrough(hook)
    for (const name of ['devices/a/status', 'b', '$SYS/c']) await device.publish(name, 'x')
    expect(rest).toEqual(['b x', '$SYS/c x'])
  })

  test.each([null, 0, '', 'yes', {}])('the verdict %j is a fault, which refuses', async (verdict) => {
    const { kit, device } = await deviceThrough(
      routes()
        .authPublish('a', () => verdict)
        .authPublish('b', async () => verdict),
    )
    for (const name of ['a', 'b']) expect(await device.publish(name)).toMatchObject({ allowed: false, code: 0x87 })
    expect(kit.faults).toHaveLength(2)
  })

  test('a shadow refusal is reported, and spares no later route', async () => {
    const hook = routes()
      .authPublish('#', () => deny('maybe', { shadow: true }))
      .authPublish('b', () => false)
    const { kit, device } = await deviceThrough(hook)
    expect([(await device.publish('a')).allowed, (await device.publish('b')).allowed]).toEqual([true, false])
    expect(kit.denials[0]).toMatchObject({ shadow: true, reason: 'maybe' })
  })

  test('an on… route that fails keeps no other from running', async () => {
    const { calls, note } = recorder()
    const hook = routes()
      .onPublish('#', () => {
        throw new Error('one')
      })
      .onPublish('b', () => Promise.reject(new Error('two')))
      .onPublish(':x', note('ran'))
    const { kit, device } = await deviceThrough(hook)
    await device.publish('a')
    await device.publish('b')
    expect(calls).toEqual(['ran a', 'ran b'])
    expect(faultsOf(kit)).toEqual(['one', '2 routes failed: Error: one; Error: two'])
  })

  test('an unrouted message has neither its payload read nor a promise made, among 1,000 routes', () => {
    const hook = routes()
    for (let n = 0; n < 1000; n++)
      hook.authPublish(topic(`d/${n}/:x`, 'json'), () => false).onPublish(`d/${n}`, async () => {})
    const touched = new Set()
    const message = new Proxy(
      { topic: 'd/other', retain: false },
      { get: (target, key) => touched.add(key) && target[key] },
    )
    for (const phase of ['authPublish', 'authDeliver', 'onPublish', 'onDeliver'])
      expect(hook[phase]({}, message)).toBeUndefined()
    expect([...touched]).toEqual(['topic', 'retain'])
    expect(hook.authPublish({}, { topic: 'd/999/x', payload: Buffer.from('1') })).toBe(false)
  })

  test('skipRetained leaves retained messages to the fallback', async () => {
    const { calls, note } = recorder()
    const { device } = await deviceThrough(
      routes().onDeliver('a', note('live'), { skipRetained: true }).fallback('onDeliver', note('rest')),
    )
    for (const retain of [true, false]) await device.deliver('a', '', { retain })
    expect(calls).toEqual(['rest', 'live'])
  })

  test('mistakes in adding a route are errors', () => {
    expect(() => routes().authPublish(status)).toThrow('not a function')
    expect(() => routes().authPublish('a', {})).toThrow('not a function')
    expect(() => routes().authPublish(undefined, () => {})).toThrow('is empty')
    expect(() => routes().onPublish('a', () => {}, { retained: false })).toThrow('unknown route option')
    expect(() => routes().fallback('onConnect', () => {})).toThrow('one of authPublish')
  })
})

describe('payloads', () => {
  test.each(['{"online":1}', 'nonsense', '', Buffer.from([0xff])])(
    '%j is refused by auth…, and skipped by on…',
    async (payload) => {
      const { calls, note } = recorder()
      const hook = routes().authPublish(status, note('auth')).onDeliver(status, note('on'))
      const { kit, device } = await deviceThrough(hook)
      expect(await device.publish('devices/a/status', payload)).toMatchObject({
        code: 0x99,
        denial: { rule: status.pattern },
      })
      expect((await device.deliver('devices/a/status', payload)).allowed).toBe(true)
      expect([calls, kit.faults, kit.published]).toEqual([[], [], []])
    },
  )

  test('an async schema is awaited, and one that throws is a fault', async () => {
    const schema = z.number().refine(async (n) => n < 10)
    const { kit, device } = await deviceThrough(routes().authPublish(topic('n', schema), () => {}))
    const codes = []
    for (const n of [1, 10]) codes.push((await device.publish('n', n)).code)
    expect(codes).toEqual([0, 0x99])
    const throwing = { '~standard': { validate: () => Promise.reject(new Error('broken')) } }
    const other = await deviceThrough(routes().authPublish(topic('n', throwing), () => {}))
    expect((await other.device.publish('n', 1)).code).toBe(0x87)
    expect([faultsOf(kit), faultsOf(other.kit)]).toEqual([[], ['broken']])
  })

  test('a clear is refused, unless the route takes clears, and then the handler still decides', async () => {
    const strict = await deviceThrough(routes().authPublish(status, () => true))
    expect((await strict.device.publish('devices/a/status', '', { retain: true })).code).toBe(0x99)
    const own = ({ client, params, data }) => data === undefined && params.id === client.id
    const { device } = await deviceThrough(
      routes().authPublish(status, own, { clears: true }).authDeliver(status, own, { clears: true }),
    )
    expect((await device.publish('devices/a/status', '', { retain: true })).code).toBe(0)
    expect((await device.publish('devices/b/status', '', { retain: true })).code).toBe(0x87)
    expect((await device.publish('devices/a/status', '')).code).toBe(0x99)
    expect((await device.deliver('devices/a/status', '')).allowed).toBe(true)
  })

  test('a will is judged and edited as a publish is', async () => {
    const kit = await kitWith(
      routes().authPublish(status, ({ data, message }) => void Object.assign(data, { online: !message.will })),
    )
    const will = (payload) => kit.connect({ will: { topic: 'devices/a/status', payload } })
    expect((await will({ online: true })).upstream.will.text).toBe('{"online":false}')
    expect((await will('nonsense')).upstream.will).toBeUndefined()
  })

  async function after(typed, payload, ...handlers) {
    const hook = routes()
    for (const handler of handlers) hook.authPublish(typed, async (routed) => void handler(routed))
    const { kit, device } = await deviceThrough(hook)
    await device.publish('j', payload)
    return kit.published[0]?.text ?? faultsOf(kit)[0]
  }

  test('data that is only read leaves the bytes alone', async () => {
    const odd = '{ "n": 1.0, "big": 12345678901234567890, "extra": [] }'
    const shifting = z.object({ n: z.number().transform(BigInt), id: z.number().default(Math.random) })
    for (const typed of [json, topic('j', shifting)]) expect(await after(typed, odd, ({ data }) => data.n)).toBe(odd)
    const deep = `${'['.repeat(20_000)}${']'.repeat(20_000)}`
    expect(await after(json, deep, ({ data }) => data.length)).toBe(deep)
  })

  test('each route reads what the one before it set or edited', async () => {
    const set = (routed) => Object.assign(routed, { data: { list: [routed.data] } })
    const push = ({ data }) => data.list.push(2)
    const bytes = ({ message }) => Object.assign(message, { payload: `${message.payload}`.replace('2', '3') })
    expect(await after(json, '1', set, push, bytes, push)).toBe('{"list":[1,3,2]}')
    expect(await after(json, '{"a":{"b":1}}', ({ data }) => delete data.a.b)).toBe('{"a":{}}')
    expect(await after(json, '[[1],[]]', ({ data }) => data[1].push(data[0].pop()))).toBe('[[],[1]]')
    expect(await after(topic('j'), 'abc', ({ data }) => data.fill('x'))).toBe('xxx')
    expect(await after(topic('j', 'text'), 'abc', (routed) => Object.assign(routed, { data: '' }))).toBe('')
  })

  test('edits in a codec’s maps and bytes are found', async () => {
    const codec = { decode: (bytes) => new Map([['k', Buffer.from(bytes)]]), encode: (map) => map.get('k') }
    expect(await after(topic('j', codec), 'abc', ({ data }) => data.get('k').fill('y'))).toBe('yyy')
  })

  test('what is written has to fit the schema, and is never transformed twice', async () => {
    const doubling = topic('j', z.object({ n: z.number().transform((n) => n * 2), note: z.string().optional() }))
    expect(await after(doubling, '{"n":1}', (routed) => Object.assign(routed, { data: { n: 5 } }))).toBe('{"n":5}')
    expect(await after(doubling, '{"n":1}', (routed) => Object.assign(routed, { data: { n: 'x' } }))).toMatch(
      'fails its schema at n',
    )
    expect(await after(doubling, '{"n":1}', ({ data }) => Object.assign(data, { note: 'x' }))).toMatch(
      'set data instead',
    )
    const dated = topic('j', z.object({ at: z.coerce.date() }))
    expect(await after(dated, '{"at":0}', ({ data }) => data.at.setTime(1000))).toBe(
      '{"at":"1970-01-01T00:00:01.000Z"}',
    )
  })
})

describe('changes while running', () => {
  test('a route counts from when it is added until it is removed, by handler, topic or pattern', async () => {
    const hook = routes()
    const { device } = await deviceThrough(hook)
    const refuse = () => false
    const allowed = async () => (await device.publish('j', '1')).allowed
    for (const key of [refuse, json, 'j']) {
      expect(await allowed()).toBe(true)
      hook.authPublish(json, refuse).remove('other').remove(undefined)
      expect(await allowed()).toBe(false)
      hook.remove(key)
    }
    expect(await allowed()).toBe(true)
  })

  test('a message that is being judged keeps its routes', async () => {
    const [entered, held] = [gate(), gate()]
    const refuse = () => false
    const hook = routes()
      .authPublish('a', () => entered.open() ?? held.opened)
      .authPublish('a', refuse)
    const { device } = await deviceThrough(hook)
    const outcome = device.publish('a')
    await entered.opened
    hook.remove(refuse)
    held.open()
    expect((await outcome).allowed).toBe(false)
  })

  test('mounted routes follow their prefix, at any depth, until they are unmounted', async () => {
    const { calls, note } = recorder()
    const inner = routes().onPublish('+/#', note('early'))
    const middle = routes().mount('rooms/:room/', inner)
    const outer = routes().mount('sites/:site', middle)
    const { kit, device } = await deviceThrough(outer)
    const late = note('late')
    inner.onPublish('$x', late)
    await device.publish('sites/s/rooms/r/$x')
    await device.publish('$x')
    inner.remove(late)
    await device.publish('sites/s/rooms/r/$x')
    middle.remove(inner)
    await device.publish('sites/s/rooms/r/$x')
    expect(calls).toEqual(['early $x  s r', 'late s r', 'early $x  s r'])
    expect(lines(kit.published)).toHaveLength(4)
  })

  test('a mounted fallback guards its prefix, whatever matches outside', async () => {
    const inner = routes()
      .authPublish('ok', () => true)
      .fallback('authPublish', () => deny('inner'))
    const outer = routes()
      .authPublish('in/+', () => true)
      .mount('in', inner)
      .fallback('authPublish', () => deny('outer'))
    const { device } = await deviceThrough(outer)
    const reasons = []
    for (const name of ['in/ok', 'in/other', 'in/a/b', 'in', 'out'])
      reasons.push((await device.publish(name)).denial?.reason)
    expect(reasons).toEqual([undefined, 'inner', 'inner', 'inner', 'outer'])
  })

  test('a mount that cannot work is refused, and leaves nothing behind', () => {
    const inner = routes()
      .authPublish('a', () => false)
      .authPublish(':id', () => false)
    const outer = routes()
    for (const prefix of ['x/#', 'x/+', '']) expect(() => outer.mount(prefix, inner)).toThrow(/prefix|empty/)
    expect(() => outer.mount(':id', inner)).toThrow('names "id" twice')
    expect(outer.authPublish({}, { topic: 'x/a', payload: Buffer.alloc(0) })).toBeUndefined()
    outer.mount(':site', inner)
    expect(() => inner.authPublish('b/:site', () => false)).toThrow('twice')
    expect(inner.authPublish({}, { topic: 'b/c', payload: Buffer.alloc(0) })).toBeUndefined()
    expect(() => inner.mount('x', outer)).toThrow('inside themselves')
    expect(() => outer.mount('x', {})).toThrow('routes()')
  })
})
