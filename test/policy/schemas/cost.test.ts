import { join } from 'node:path'
import { describe, expect, test, vi } from 'vitest'
import { formatOf } from '../../../src/library/typed-topics/payload.ts'
import { safeLength } from '../../../src/policy/schemas/backtracking.ts'
import { loadSchemas, schemas } from '../../../src/policy/schemas/index.ts'
import { Thread } from '../../../src/runtime/thread.ts'
import { folderWith } from '../../support/programs.ts'
import { connectThrough } from '../../support/proxy.ts'
import { load } from '../acl/support.ts'

const branch = (name) => ({ properties: { child: { $ref: '#' }, kind: { const: name } } })
const TREE = { oneOf: [branch('a'), branch('b')] }
const tree = (depth) => `${'{"kind":"a","child":'.repeat(depth)}{"kind":"a"}${'}'.repeat(depth)}`
const list = (count, item) => JSON.stringify(Array.from({ length: count }, (_, index) => item(index)))
const TOO_SLOW = { code: 'bad-payload', reason: 'payload takes too long to validate', rule: 's.json' }
const LARGE = list(40_000, () => 1)

const loadedWith = (schema) =>
  load({ schemas: [{ topic: '#', schema: 's.json' }] }, { 's.json': JSON.stringify(schema) })

async function judgeBy(schema) {
  const { hook } = await schemas({})(loadedWith(schema))
  return (payload, client = { id: 'c' }) => hook.authPublish(client, { topic: 'a', payload: Buffer.from(payload) })
}

describe('a costly payload', () => {
  test.each([
    ['branches that recurse', TREE, tree(40), tree(3)],
    ['a pattern that backtracks', { pattern: '^(a+)+$' }, `"${'a'.repeat(50)}!"`, '"aaa"'],
    ['a key that backtracks', { patternProperties: { '^(a|a)*$': false } }, `{"${'a'.repeat(50)}!":1}`, '{"b":1}'],
    ['a format that backtracks', { format: 'url' }, `"http://${':'.repeat(200_000)}"`, '"http://example.com"'],
  ])('with %s leaves the event loop, and is refused for good', async (_, schema, costly, ordinary) => {
    const judge = await judgeBy(schema)
    const verdict = judge(costly)
    expect(verdict).toBeInstanceOf(Promise)
    expect(await judge(ordinary)).toBeUndefined()
    expect(await verdict).toMatchObject(TOO_SLOW)
  })

  test('with too many parts is refused before it is parsed, on a typed topic too', async () => {
    const judge = await judgeBy({})
    const objects = `[${'{},'.repeat(1_000_000)}{}]`
    expect((await judge(objects)).reason).toBe('payload has more than 1,000,000 objects, arrays and keys')
    expect((await judge(`[${'0,'.repeat(4_000_000)}0]`)).reason).toBe('payload has more than 4,000,000 values')
    expect(() => formatOf('json').decode(Buffer.from(objects))).toThrow('more than 1,000,000 objects')
    expect(await judge(JSON.stringify(objects))).toBeUndefined()
  })

  test('of megabytes of readings passes, or is refused with its field', async () => {
    const judge = await judgeBy({ uniqueItems: true, items: { properties: { value: { type: 'number' } } } })
    const readings = list(80_000, (index) => ({ at: 1_700_000_000 + index, value: 21.5 }))
    expect(await judge(readings)).toBeUndefined()
    expect((await judge(readings.replace(/21.5}]$/, '"x"}]'))).reason).toBe('payload.79999.value must be number')
  })

  test('that overflows the stack of a pattern is refused for good', async () => {
    const judge = await judgeBy({ pattern: '^(a|b)*$' })
    const reason = 'payload takes too much memory to validate'
    expect(await judge(`"${'a'.repeat(15e6)}"`)).toMatchObject({ code: 'bad-payload', reason })
  })

  test('keeps its reason when thousands of items are tried', async () => {
    const judge = await judgeBy({ contains: { type: 'string' } })
    expect((await judge(LARGE)).reason).toBe('payload must contain at least 1 valid item(s)')
  })

  test('is "not now" while the worker is down, and passes once it is back', async () => {
    const judge = await judgeBy({})
    const ask = vi.spyOn(Thread.prototype, 'ask').mockRejectedValueOnce(new Error('the thread ended'))
    expect([await judge(LARGE), await judge(LARGE)]).toMatchObject([{ code: 'unavailable' }, undefined])
    ask.mockRestore()
  })

  test('waits for one payload of a busy sender, not for all of them', async () => {
    const judge = await judgeBy({})
    const order = []
    await Promise.all(['a', 'a', 'a', 'b'].map((id) => judge(LARGE, { id }).then(() => order.push(id))))
    expect(order).toEqual(['a', 'b', 'a', 'a'])
  })

  test('keeps its place among its device’s messages', async () => {
    const folder = folderWith({ 's.json': '{}' })
    const config = { schemas: [{ topic: '#', schema: join(folder, 's.json') }] }
    const { device, broker } = await connectThrough([], { config })
    void device.publish('large', LARGE)
    await device.publish('small', '1', { qos: 1 })
    expect(broker.unread.map(({ topic }) => topic)).toEqual(['large', 'small'])
  })
})

test('a thread that does not answer is ended, and the next request starts another', async () => {
  const thread = new Thread(new URL('../../../src/policy/schemas/validator-worker.ts', import.meta.url), {}, 1)
  const request = { payload: Buffer.from('1'), sources: [], deadlineMs: 10_000 }
  await expect(thread.ask(request, 1)).rejects.toThrow('did not answer')
  await expect(thread.ask({}, 30_000)).rejects.toThrow()
  expect(await thread.ask(request, 30_000)).toBe('fits')
})

describe('a schema', () => {
  test('finds duplicates by value, whatever the order of their keys', async () => {
    const judge = await judgeBy({ uniqueItems: true })
    expect(await judge('[1,"1",[1],["1"],"[1]",null,"null",{"a":1},{"a":"1"},[],{}]')).toBeUndefined()
    expect((await judge('[{"a":1,"b":[2]},0,{"b":[2.0],"a":1}]')).reason).toBe(
      'payload must NOT have duplicate items (items ## 0 and 2 are identical)',
    )
  })

  test('may hold text that looks like a validator’s code', async () => {
    const text = '"for(a){ Object.keys( vErrors.push( new RegExp("a", "u") ={}){ \\'
    const judge = await judgeBy({ required: [text], properties: { [text]: { const: text } } })
    expect(await judge(JSON.stringify({ [text]: text }))).toBeUndefined()
    expect(await judge(JSON.stringify({ [text]: 1 }))).toMatchObject({ code: 'bad-payload' })
  })

  test('may use dynamic references and unevaluated properties', async () => {
    const properties = { next: { $dynamicRef: '#node' }, unit: { enum: [{ a: 1 }, 'C'] }, name: { maxLength: 2 } }
    const judge = await judgeBy({ $dynamicAnchor: 'node', anyOf: [{ properties }], unevaluatedProperties: false })
    expect(await judge('{"next":{"unit":{"a":1},"name":"😀😀"}}')).toBeUndefined()
    expect((await judge('{"next":{"other":1}}')).reason).toBe('payload.next.other is not allowed')
  })

  test('that is too large for the event loop is run by the worker', async () => {
    const fields = Array.from({ length: 600 }, (_, index) => [`f${index}`, { type: 'number', minimum: 0, maximum: 9 }])
    const verdict = (await judgeBy({ properties: Object.fromEntries(fields) }))('{"f599":10}')
    await expect(verdict).resolves.toMatchObject({ reason: 'payload.f599 must be <= 9' })
  })

  test('is compiled again only when its file has changed', async () => {
    const loaded = loadedWith({ type: 'number' })
    const file = loaded.config.schemas[0].schema
    const { byFile } = await loadSchemas(loaded)
    expect((await loadSchemas(loaded, byFile)).byFile.get(file)).toBe(byFile.get(file))
    expect((await loadSchemas({ ...loaded, readText: () => '{}' }, byFile)).byFile.get(file).validate('x')).toBe(true)
  })
})

test.each([
  ['^[a-z0-9_-]+$', 65_536, Infinity],
  ['^[a-z]+(-[a-z]+)*$', 65_536, Infinity],
  ['^(?:on|idle)\\d{1,3}\\.\\p{L}+$', 65_536, Infinity],
  ['\\s+$', 100, 1000],
  ['^.*a.*b.*c$', 10, 600],
  ['^(a+)+$', 1, 16],
  ['^(a|a)*$', 1, 16],
  ['^(\\w+\\s?)*$', 1, 16],
  ['^(é|\\p{L})*$', 1, 16],
  ['^(a*)*$', 1, 16],
  ['^(a?){30}a{30}$', -1, 16],
  ['^(?=(a+)+$)', -1, -1],
  ['^(a*)\\1$', -1, -1],
])('%s is matched without a timeout up to a length between %d and %d', (pattern, least, most) => {
  expect(safeLength(pattern)).toBeGreaterThanOrEqual(least)
  expect(safeLength(pattern)).toBeLessThanOrEqual(most)
})
