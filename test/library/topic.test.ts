import fc from 'fast-check'
import { PayloadError, TopicError, topic } from 'mproxy'
import * as v from 'valibot'
import { expect, test } from 'vitest'
import { z } from 'zod'

function thrown(work) {
  try {
    work()
  } catch (error) {
    return error
  }
}

test.each([
  ['devices/:id/status', 'devices/+/status', 'devices/a/status', { id: 'a' }],
  ['+site/#rest', '+/#', 's/x/y', { site: 's', rest: ['x', 'y'] }],
  ['a/#rest', 'a/#', 'a', { rest: [] }],
  ['a/#rest', 'a/#', 'a/', { rest: [''] }],
  ['a/+/:n/+/#', 'a/+/+/+/#', 'a/x/n//z', { 0: 'x', n: 'n', 1: '', 2: ['z'] }],
  ['$SYS/:what', '$SYS/+', '$SYS/$up', { what: '$up' }],
  ['urn:x/:constructor', 'urn:x/+', 'urn:x/é', { constructor: 'é' }],
])('%s matches and builds %3$s', (pattern, filter, name, params) => {
  const typed = topic(pattern)
  expect([typed.pattern, typed.filter, typed.match(name), typed.build(params)]).toEqual([pattern, filter, params, name])
})

test.each([
  ['a/:id', 'a'],
  ['a/:id', 'a/b/c'],
  [':any/up', '$SYS/up'],
  ['#all', '$SYS/up'],
])('%s does not match %s', (pattern, name) => {
  expect(topic(pattern).match(name)).toBeUndefined()
})

test.each(['', 'a/#rest/b', 'a+', 'a/:', 'a/:1', 'a/:id.json', ':a/+a', ':__proto__', 'a\0', '$share/g/a', undefined])(
  'the pattern %j is refused',
  (pattern) => {
    const error = thrown(() => topic(pattern))
    expect(error).toBeInstanceOf(TopicError)
    expect(error.code).toBe('bad-pattern')
  },
)

test.each([
  ['a/:id', { id: 'x/y' }, 'holds a /'],
  ['a/:id', { id: '+' }, 'wildcard'],
  ['a/:id', { id: 'x#' }, 'wildcard'],
  ['a/:id', { id: 'x\n' }, 'control character'],
  ['a/:id', { id: '\ud800' }, 'invalid Unicode'],
  ['a/:id', { id: 1 }, 'not a string'],
  ['a/:id', undefined, 'missing'],
  ['a/:toString', {}, 'not a string'],
  [':id/a', { id: '$SYS' }, '$ topic'],
  ['#all', { all: ['$SYS', 'a'] }, '$ topic'],
  ['#all', { all: [] }, 'is empty'],
  ['a/#rest', { rest: 'x' }, 'not a list'],
  ['a/#rest', { rest: ['x/y'] }, 'holds a /'],
  ['a/#rest', { rest: new Array(1) }, 'not a string'],
  [':a/:b', { a: 'x'.repeat(40_000), b: 'x'.repeat(40_000) }, 'longer than'],
])('build refuses bad params (%#)', (pattern, params, problem) => {
  expect(thrown(() => topic(pattern).build(params))).toMatchObject({
    code: 'bad-param',
    message: expect.stringContaining(problem),
  })
})

test('whatever build accepts, match reads back', () => {
  const typed = topic(':a/x/+/#rest')
  const level = fc.string({ unit: fc.constantFrom(...'aaaabbbb$:é/+#\0'), maxLength: 3 })
  let built = 0
  const roundTrip = (params) => {
    if (thrown(() => typed.build(params))) return
    built++
    expect(typed.match(typed.build(params))).toEqual(params)
  }
  fc.assert(fc.property(fc.record({ a: level, 0: level, rest: fc.array(level, { maxLength: 2 }) }), roundTrip), {
    seed: 1,
    numRuns: 500,
  })
  expect(built).toBeGreaterThan(50)
})

test.each([
  ['Zod', z.object({ n: z.number() })],
  ['Valibot', v.object({ n: v.number() })],
  ['async Zod', z.object({ n: z.number().refine(async () => true) })],
  ['async Valibot', v.objectAsync({ n: v.number() })],
])('%s checks both ways, and the message quotes no payload', async (_name, schema) => {
  const typed = topic('a', schema)
  expect(await typed.decode(await typed.encode({ n: 1 }))).toEqual({ n: 1 })
  for (const work of [
    async () => typed.decode(Buffer.from('{"n":"secret"}')),
    async () => typed.encode({ n: Number.NaN }),
  ]) {
    const error = await work().catch((caught) => caught)
    expect(error).toBeInstanceOf(PayloadError)
    expect(error).toMatchObject({ code: 'bad-payload', message: 'the payload fails its schema at n', issues: [{}] })
  }
})

test('a schema that transforms is written as its input and read as its output', () => {
  const typed = topic(
    'a',
    z.string().transform((text) => text.length),
  )
  expect(typed.encode('abc').toString()).toBe('"abc"')
  expect(typed.decode(Buffer.from('"abc"'))).toBe(3)
})

test.each([
  ['json', 'decode', Buffer.from([0x22, 0xff, 0x22]), 'the payload is not UTF-8'],
  ['json', 'decode', Buffer.from('{secret'), 'the payload is not JSON'],
  ['json', 'decode', Buffer.alloc(0), 'the payload is empty'],
  ['text', 'decode', Buffer.from([0xc0]), 'the payload is not UTF-8'],
  ['json', 'encode', undefined, 'the data cannot be written as JSON'],
  ['json', 'encode', 1n, 'the data cannot be written as JSON'],
  ['text', 'encode', '\ud800', 'the data is not a Unicode string'],
  ['binary', 'encode', [1], 'the payload is not a string or a Buffer'],
])('%s fails to %s (%#)', (kind, way, given, message) => {
  expect(thrown(() => topic('a', kind)[way](given))).toMatchObject({ code: 'bad-payload', message })
})

test('a codec refuses by throwing', () => {
  const typed = topic('a', { decode: (bytes) => bytes.readUInt16BE(), encode: (n) => Uint8Array.of(0, n) })
  expect(typed.decode(typed.encode(7))).toBe(7)
  expect(thrown(() => typed.decode(Buffer.alloc(1)))).toMatchObject({
    code: 'bad-payload',
    cause: expect.any(RangeError),
  })
  expect(() => topic('a', { decode() {} })).toThrow(TypeError)
})
