import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { loadSchemas, schemas } from '../../../src/policy/schemas/index.ts'
import { folderWith } from '../../support/programs.ts'
import { connectThrough } from '../../support/proxy.ts'
import { load } from '../acl/support.ts'

const DRAFT_7 = 'http://json-schema.org/draft-07/schema#'
const DRAFT_2020 = 'https://json-schema.org/draft/2020-12/schema'
const READING = {
  type: 'object',
  required: ['temperature'],
  additionalProperties: false,
  properties: {
    temperature: { type: 'number', maximum: 100 },
    at: { type: 'string', format: 'date-time' },
    tags: { type: 'array', items: { type: 'string' } },
  },
}

const asText = (content) =>
  typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content, null, 2)
const asFiles = (files) => Object.fromEntries(Object.entries(files).map(([name, content]) => [name, asText(content)]))
const loadedWith = (schema, others = {}, entries = [{ topic: 'a/+', schema: 's.json' }]) =>
  load({ schemas: entries }, asFiles({ 's.json': schema, ...others }))

/** Gives the reason for which a payload is refused. */
async function judgeBy(...args) {
  const { hook } = await schemas({})(loadedWith(...args))
  return (payload, message = {}) => {
    const verdict = hook.authPublish({}, { topic: 'a/b', payload: Buffer.from(payload), ...message })
    return verdict instanceof Promise ? verdict.then((late) => late?.reason) : verdict?.reason
  }
}

describe('a payload', () => {
  test('is refused with the failing field, and never its value', async () => {
    const judge = await judgeBy(READING)
    expect(
      [
        '{"temperature":21,"at":"2024-01-01T00:00:00Z"}',
        '{}',
        '{"temperature":"secret"}',
        '{"temperature":101}',
        '{"temperature":-1e999}',
        '{"temperature":1,"at":"noon"}',
        '{"temperature":1,"tags":["a",2]}',
        '{"temperature":1,"extra":1}',
        '[]',
        'secret',
        Buffer.from([0x22, 0xff, 0x22]),
      ].map((payload) => judge(payload)),
    ).toEqual([
      undefined,
      'payload.temperature is required',
      'payload.temperature must be number',
      'payload.temperature must be <= 100',
      'payload.temperature must be number',
      'payload.at must match format "date-time"',
      'payload.tags.1 must be string',
      'payload.extra is not allowed',
      'payload must be object',
      'payload is not valid JSON',
      'payload is not valid UTF-8',
    ])
  })

  test('gets a short, printable reason whatever its keys', async () => {
    const judge = await judgeBy(READING)
    expect(judge('{"temperature":1,"\\u001b[2J\\n\\ud800":1}')).toBe('payload.\\u001b[2J\\u000a\\ud800 is not allowed')
    const reason = await judge(JSON.stringify({ temperature: 1, [`x${'😀'.repeat(30_000)}`]: 1 }))
    expect([reason.length < 130, reason.isWellFormed()]).toEqual([true, true])
  })

  test('is refused beyond 100 levels of nesting, which brackets in strings are not', async () => {
    const judge = await judgeBy({ items: { $ref: '#' } })
    const nested = (depth) => '['.repeat(depth) + ']'.repeat(depth)
    expect([await judge(nested(100)), await judge(JSON.stringify([`"${nested(500)}`]))]).toEqual([undefined, undefined])
    expect([await judge(nested(101)), await judge(nested(1e6))]).toEqual(
      Array(2).fill('payload nests deeper than 100 levels'),
    )
  })

  test('has only the keys that it spells out', async () => {
    expect((await judgeBy({ required: ['constructor'] }))('{}')).toBe('payload.constructor is required')
  })

  test('is a multiple as people count', async () => {
    const judge = await judgeBy({ multipleOf: 0.1 })
    expect([judge('0.3'), judge('0.35')]).toEqual([undefined, 'payload must be multiple of 0.1'])
  })

  test('may be empty only when it is retained', async () => {
    const judge = await judgeBy(READING)
    expect([judge('', { retain: true }), judge('')]).toEqual([undefined, 'payload is not valid JSON'])
  })

  test('must fit every schema that matches its topic, and is left alone where none does', async () => {
    const entries = [
      { topic: '#', schema: 's.json' },
      { topic: 'a/b', schema: 'b.json' },
    ]
    const judge = await judgeBy({ required: ['s'] }, { 'b.json': { required: ['b'] } }, entries)
    expect([judge('{"b":1}'), judge('{"s":1}')]).toEqual(['payload.s is required', 'payload.b is required'])
    expect([judge('{"s":1}', { topic: 'c' }), judge('?', { topic: '$x' })]).toEqual([undefined, undefined])
  })
})

describe('a schema file', () => {
  test.each([
    ['draft 7', { $schema: DRAFT_7, items: [{ type: 'number' }] }],
    ['draft 2020-12', { $schema: DRAFT_2020, prefixItems: [{ type: 'number' }] }],
    ['no stated draft', { prefixItems: [{ $ref: '#n' }], $defs: { n: { $anchor: 'n', type: 'number' } } }],
    ['UTF-16', Buffer.from('\ufeff{\r\n"items": {"type": "number"}}', 'utf16le')],
  ])('in %s is understood', async (_, schema) => {
    const judge = await judgeBy(schema)
    expect([judge('[1]'), judge('["x"]')]).toEqual([undefined, 'payload.0 must be number'])
  })

  test.each([undefined, 's.json', 'https://example.com/schemas/s.json'])(
    'with the $id %s refers to files beside it',
    async ($id) => {
      const others = {
        'parts/a b.json': { $defs: { unit: { $ref: 'unit.json' } }, properties: { back: { $ref: '../s.json' } } },
        'parts/unit.json': { enum: ['C', 'F'] },
      }
      const properties = { unit: { $ref: 'parts/a%20b.json#/$defs/unit' }, part: { $ref: 'parts/a%20b.json' } }
      const judge = await judgeBy({ $id, properties }, others)
      expect(judge('{"unit":"C"}')).toBeUndefined()
      expect(judge('{"part":{"back":{"unit":"K"}}}')).toBe(
        'payload.part.back.unit must be equal to one of the allowed values',
      )
    },
  )

  test('may refer to a file that has an $id of its own, and share its $id with another', async () => {
    const $id = 'https://example.com/s.json'
    const others = { 'n.json': { $id: 'https://example.com/n.json', type: 'number' }, 'b.json': { $id, minimum: 5 } }
    const entries = ['s.json', 'b.json'].map((schema) => ({ topic: '#', schema }))
    const judge = await judgeBy({ $id, $ref: 'n.json' }, others, entries)
    expect(['"x"', '1', '5'].map((payload) => judge(payload))).toEqual([
      'payload must be number',
      'payload must be >= 5',
      undefined,
    ])
  })

  test.each([
    ['', /s.json:1:1 .*it is empty/],
    ['{\n"a": 1,\n}', /s.json:3:1 .*remove the comma/],
    ['{\n"a": tru }', /s.json:2:9 .*unexpected " "/],
    ['{\n// why\n}', /s.json:2:1 .*no comments/],
    ['{\n"a": [', /s.json:2:7 .*ends too early/],
    ['{\n"type": "string",\n"type": "number"}', /s.json:3:1 .*given twice/],
    ['[]', /s.json:1:1 .*must be object/],
    ['null', /s.json:1:1 .*must be object/],
    [{ properties: { a: { type: 'float' } } }, /s.json:4:15 .*\/properties\/a\/type .*integer/],
    [{ $schema: 'http://json-schema.org/draft-04/schema#' }, /s.json:2:3 .*unknown \$schema/],
    [{ type: 'string', format: 'datetime' }, /s.json:3:13 .*unknown format "datetime"/],
    [{ type: 'string', pattern: '(' }, /s.json:3:14 .*regular expression/],
    [{ $async: true }, /s.json:2:3 .*\$async/],
    [{ title: 't', $ref: '#/$defs/none' }, /s.json:3:11 .*leads nowhere/],
    [{ title: 't', $ref: 'old.json#/none' }, /old.json:2:3 .*draft 7, but a draft 2020-12 schema refers to it/],
    [{ title: 't', $ref: 'any.json#/none' }, /s.json:3:11 .*leads nowhere/],
    [{ title: 't', $ref: 'missing.json' }, /s.json:3:11 .*missing.json/],
    [{ title: 't', $ref: 'https://example.com/a.json' }, /s.json:3:11 .*is not fetched/],
    [{ $ref: '#' }, /s.json:\d+:\d+ .*refers to itself/],
  ])('%j is an error with its line', async (schema, message) => {
    const loaded = loadedWith(schema, { 'old.json': { $schema: DRAFT_7 }, 'any.json': {} })
    await expect(loadSchemas(loaded)).rejects.toThrow(message)
  })

  test('with an unknown keyword gives a warning, unless that starts with x-', async () => {
    const { warnings } = await loadSchemas(loadedWith({ 'x-unit': 'C', requird: ['a'] }))
    expect(warnings).toMatchObject([
      { place: { line: 3 }, message: 'unknown keyword "requird" checks nothing; did you mean "required"?' },
    ])
  })

  test.each(['a/#/b', 'a/${clientId}'])('cannot be for the topic %s', async (topic) => {
    await expect(async () => loadSchemas(loadedWith({}, {}, [{ topic, schema: 's.json' }]))).rejects.toThrow(
      /mproxy.yaml:1/,
    )
  })
})

describe('through the proxy', () => {
  function through(files, connect = {}) {
    const folder = folderWith(asFiles(files))
    const config = { schemas: [{ topic: 'a/+', schema: join(folder, 's.json') }] }
    return connectThrough([], { config, version: 5, ...connect }).then((parts) => ({ ...parts, folder }))
  }

  test('a bad payload is answered with 0x99 and its field; an empty retained one passes', async () => {
    const { device, broker } = await through({ 's.json': READING })
    const refused = { code: 0x99, properties: { reasonString: 'payload.temperature is required' } }
    expect(await device.publish('a/bad', '{}', { qos: 1 })).toMatchObject(refused)
    await device.publish('a/good', '{"temperature":1}', { qos: 1 })
    await device.publish('a/cleared', '', { qos: 1, retain: true })
    expect(broker.unread.map(({ topic }) => topic)).toEqual(['a/good', 'a/cleared'])
  })

  test.each([
    ['{"temperature":0}', 'a/will'],
    ['gone', undefined],
  ])('a will of %s leaves the will topic %s', async (payload, topic) => {
    const { broker } = await through({ 's.json': READING }, { will: { topic: 'a/will', payload } })
    expect(broker.connect.will?.topic).toBe(topic)
  })

  test('a file that is only referred to is watched too, and a broken one changes nothing', async () => {
    const { proxy, device, folder } = await through({
      's.json': { $ref: 'part.json' },
      'part.json': { type: 'number' },
    })
    const fits = async (payload) => (await device.publish('a/b', payload, { qos: 1 })).code !== 0x99
    writeFileSync(join(folder, 'part.json'), '{"type": "str')
    expect([await proxy.reload(), await fits('1'), await fits('"x"')]).toEqual([false, true, false])
    writeFileSync(join(folder, 'part.json'), '{"type": "string"}')
    await expect.poll(() => fits('"x"')).toBe(true)
  })
})
