import { deflateSync } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import { Decoders } from '../../../src/observe/decoders/index.ts'
import { describeEvent } from '../../../src/observe/events/describe.ts'
import { all, decoded, f32, f64, hex, int, publishOf, sized } from './support.ts'

const topic = (kind, sender = 'line1') => `spBv1.0/plant/${kind}/${sender}`
const metric = (...fields) => sized(2, ...fields)
const birth = (name) => all(metric(sized(1, name), int(2, 7), int(4, 2), int(10, 0)), int(3, 0))
const DATA = all(int(1, 1700000000000), metric(int(2, 7), int(10, 0xfffe)), int(3, 1))

const firstMetric = async (reader, to, payload = DATA, fields = {}) =>
  (await decoded(reader, to, payload, fields)).value.metrics[0]
const nameIn = async (reader, to, fields = {}) => (await firstMetric(reader, to, DATA, fields)).name

test.each([
  ['Int8', 1, int(10, 0xe9), -23],
  ['Int8', 1, int(10, 0xffffffe9), -23],
  ['Int16', 2, int(10, 0x8ad0), -30000],
  ['Int32', 3, int(10, -1), -1],
  ['Int64', 4, int(11, -(2n ** 63n)), '-9223372036854775808'],
  ['Int64', 4, int(11, -2), -2],
  ['UInt8', 5, int(10, 250), 250],
  ['UInt16', 6, int(10, 65535), 65535],
  ['UInt32', 7, int(10, 2 ** 32 - 1), 2 ** 32 - 1],
  ['UInt32', 7, int(11, 2 ** 32 - 1), 2 ** 32 - 1],
  ['UInt64', 8, int(11, 2n ** 53n + 1n), '9007199254740993'],
  ['Float', 9, f32(12, 21.3), 21.3],
  ['Double', 10, f64(13, 0.1), 0.1],
  ['Boolean', 11, int(14, 0), false],
  ['String', 12, sized(15, ''), ''],
  ['String', 12, int(7, 1), null],
  ['DateTime', 13, int(11, 1256102875335), '2009-10-21T05:27:55.335Z'],
  ['Text', 14, sized(15, 'é'), 'é'],
  ['UUID', 15, sized(15, 'a-b'), 'a-b'],
  ['Bytes', 17, sized(16, 'hi'), 'aGk='],
  ['File', 18, sized(16, 'hi'), 'aGk='],
  ['Int8Array', 22, sized(16, hex('e97b')), [-23, 123]],
  ['Int16Array', 23, sized(16, hex('d08a3075')), [-30000, 30000]],
  ['Int32Array', 24, sized(16, hex('ffffffff')), [-1]],
  ['Int64Array', 25, sized(16, hex('0000000000000080')), ['-9223372036854775808']],
  ['UInt8Array', 26, sized(16, hex('17fa')), [23, 250]],
  ['UInt16Array', 27, sized(16, hex('1e0088cc')), [30, 52360]],
  ['UInt32Array', 28, sized(16, hex('ffffffff')), [2 ** 32 - 1]],
  ['UInt64Array', 29, sized(16, hex('ffffffffffffffff')), ['18446744073709551615']],
  ['FloatArray', 30, sized(16, hex('a4709d3f')), [1.23]],
  ['DoubleArray', 31, sized(16, hex('000000000000f83f')), [1.5]],
  ['BooleanArray', 32, sized(16, hex('090000003480')), [0, 0, 1, 1, 0, 1, 0, 0, 1].map(Boolean)],
  ['StringArray', 33, sized(16, 'AB\0\0c\0'), ['AB', '', 'c']],
  ['DateTimeArray', 34, sized(16, hex('c7d0907524010000')), ['2009-10-21T05:27:55.335Z']],
  [
    'DataSet',
    16,
    sized(
      17,
      int(1, 2),
      sized(2, 'a'),
      sized(2, 'b'),
      int(3, 1),
      int(3, 12),
      sized(4, sized(1, int(1, 255)), sized(1, sized(6, 'x'))),
    ),
    { columns: ['a', 'b'], types: ['Int8', 'String'], rows: [[-1, 'x']] },
  ],
  [
    'Template',
    19,
    sized(
      18,
      metric(sized(1, 'rpm'), int(4, 3), int(10, 9)),
      sized(3, sized(1, 'p'), int(2, 11), int(7, 1)),
      sized(4, 'Motor'),
    ),
    {
      templateRef: 'Motor',
      parameters: [{ name: 'p', type: 'Boolean', value: true }],
      metrics: [{ name: 'rpm', type: 'Int32', value: 9 }],
    },
  ],
])('%s, case %#', async (type, number, field, value) => {
  const payload = metric(sized(1, 'm'), int(4, number), field)
  expect(await firstMetric(new Decoders().reader(), topic('NDATA'), payload)).toEqual({ name: 'm', type, value })
})

test('properties, metadata and flags', async () => {
  const inner = all(sized(1, '__proto__'), sized(2, int(1, 3), int(3, -4)))
  const properties = sized(
    9,
    sized(1, 'one'),
    sized(1, 'many'),
    sized(2, int(1, 20), sized(9, inner)),
    sized(2, int(1, 21), sized(10, sized(1, inner))),
  )
  const payload = metric(int(3, 5), int(5, 1), sized(8, int(3, 2), sized(5, 'a.txt')), properties)
  expect(JSON.stringify(await firstMetric(new Decoders().reader(), topic('NDATA'), payload))).toBe(
    '{"value":null,"timestamp":5,"isHistorical":true,"properties":{"one":{"__proto__":-4},"many":[{"__proto__":-4}]},' +
      '"metadata":{"size":2,"fileName":"a.txt"}}',
  )
})

test('STATE is JSON, and a compressed payload is unpacked', async () => {
  const reader = new Decoders().reader()
  expect((await decoded(reader, 'spBv1.0/STATE/scada', '{"online":true}')).value).toEqual({ online: true })
  const packed = all(sized(4, 'SPBV1.0_COMPRESSED'), sized(5, deflateSync(birth('speed'))))
  await decoded(reader, topic('NBIRTH'), packed)
  expect(await nameIn(reader, topic('NDATA'))).toBe('speed')
})

test.each([
  ['fewer bits than it says', metric(int(4, 32), sized(16, hex('ffffffff00')))],
  ['3 bytes are no Int16Array', metric(int(4, 23), sized(16, 'abc'))],
  ['more than 50,000 values', metric(int(4, 22), sized(16, Buffer.alloc(60_000)))],
  ['none of the fields', int(9, 1)],
])('says why it does not decode: %s', async (why, payload) => {
  expect((await decoded(new Decoders().reader(), topic('NDATA'), payload)).error).toContain(why)
})

describe('births', () => {
  test('give an alias its name and its type', async () => {
    const reader = new Decoders().reader()
    const [before, born, after] = [
      publishOf(topic('NDATA'), DATA),
      publishOf(topic('NBIRTH'), birth('speed')),
      publishOf(topic('NDATA'), DATA),
    ]
    await Promise.all([before, born, after].map((event) => reader.decode(event)))
    expect(describeEvent(before, 80)).toBe('spBv1.0/plant/NDATA/line1 sparkplug seq 1, alias:7=65534')
    expect(describeEvent(after, 80)).toBe('spBv1.0/plant/NDATA/line1 sparkplug seq 1, speed=-2')
  })

  test('hold for one tenant, node and device, and not if they were refused', async () => {
    const reader = new Decoders().reader()
    await decoded(reader, topic('NBIRTH'), birth('of acme'), { tenant: 'acme' })
    await decoded(reader, topic('DBIRTH', 'line1/pump'), birth('of the pump'), { tenant: 'acme' })
    await decoded(reader, topic('NBIRTH'), birth('refused'), { tenant: 'acme', outcome: 'dropped' })
    expect(await nameIn(reader, topic('NCMD'), { tenant: 'acme' })).toBe('of acme')
    expect(await nameIn(reader, topic('DDATA', 'line1/pump'), { tenant: 'acme' })).toBe('of the pump')
    expect(await nameIn(reader, topic('NDATA', 'line2'), { tenant: 'acme' })).toBeUndefined()
    expect(await nameIn(reader, topic('NDATA'), { tenant: 'other' })).toBeUndefined()
    expect(await nameIn(reader, topic('NDATA'))).toBeUndefined()
  })

  test('of a device end with the next of its node, but not with a late delivery of the last', async () => {
    const reader = new Decoders().reader()
    await decoded(reader, topic('NBIRTH'), birth('first'))
    await decoded(reader, topic('DBIRTH', 'line1/pump'), birth('flow'))
    await decoded(reader, topic('NBIRTH'), birth('first'), { direction: 'down' })
    expect(await nameIn(reader, topic('DDATA', 'line1/pump'))).toBe('flow')
    await decoded(reader, topic('NBIRTH'), birth('second'))
    expect(await nameIn(reader, topic('DDATA', 'line1/pump'))).toBeUndefined()
    await decoded(reader, topic('DBIRTH', 'line1/pump'), birth('flow'))
    expect(await nameIn(reader, topic('DDATA', 'line1/pump'))).toBe('flow')
  })

  test('that the proxy saw serve a late reader, but not for what came before them', async () => {
    const decoders = new Decoders()
    decoders.births.note(undefined, topic('NBIRTH'), birth('speed'), 500)
    expect(await nameIn(decoders.reader(), topic('NDATA'), { time: 600 })).toBe('speed')
    expect(await nameIn(decoders.reader(), topic('NDATA'), { time: 400 })).toBeUndefined()
  })

  test('that were cut leave no old names standing', async () => {
    const reader = new Decoders().reader()
    await decoded(reader, topic('NBIRTH'), birth('old'))
    await decoded(reader, topic('NBIRTH'), birth('new'), { most: 4 })
    expect(await nameIn(reader, topic('NDATA'))).toBeUndefined()
  })

  test('are kept within a bound', async () => {
    const decoders = new Decoders()
    const large = all(birth('speed'), sized(5, Buffer.alloc(1_000_000)))
    for (let node = 0; node < 20; node++) decoders.births.note(undefined, topic('NBIRTH', `n${node}`), large, 0)
    expect(await nameIn(decoders.reader(), topic('NDATA', 'n0'))).toBeUndefined()
    expect(await nameIn(decoders.reader(), topic('NDATA', 'n19'))).toBe('speed')
  })
})

test('a birth that Eclipse Tahu’s JavaScript library encoded is read with every field', async () => {
  // From `encodePayload` of sparkplug-payload 1.0.3, which has no arrays.
  const payload = Buffer.from(
    'CIDQlf+8MRIQCgRJbnQ4EAEgAVD7////DxIRCgVJbnQxNhACIAJQ1P3//w8SEQoFSW50MzIQAyADUJDd+/8PEhYKBUludDY0EAQgBFiBgICAgICAgIABEg4KBVVJbnQ4EAUgBVD6ARIQCgZVSW50MTYQBiAGUOj7AxISCgZVSW50MzIQByAHWIDQrPMOEhcKBlVJbnQ2NBAIIAhY////////////ARIQCgVGbG9hdBAJIAllzcyMPxIVCgZEb3VibGUQCiAKaZqZmZmZmQFAEg8KB0Jvb2xlYW4QCyALcAESDwoGU3RyaW5nEAwgDHoBcxIVCghEYXRlVGltZRANIA1YgNCV/7wxEg0KBFRleHQQDiAOegF0Eg0KBFVVSUQQDyAPegF1Eg8KBUJ5dGVzEBAgEYIBAQESDgoERmlsZRARIBKCAQECEisKB0RhdGFTZXQQEiAQigEbCAISAWESAWIYAxgMIg0KBgj/////DwoDMgF4EjUKCFRlbXBsYXRlEBMgE5IBJAoBMRINCgNycG0gA1D3////DxoLCgFwEAIY/v///w8iAU0oABJcCgF4EGMYBSADKAEwADgBQhUIARIBYxgDIAQqAWYyAXQ6AW1CAWRKNAoBcQoBcwoBbBIICAMYwP7//w8SDggUSgoKAWsSBQgMQgF2Eg8IFVILCgkKAWsSBAgLOAEYAA==',
    'base64',
  )
  const { value } = await decoded(new Decoders().reader(), topic('NBIRTH'), payload)
  expect(value).toMatchObject({ timestamp: 1700000000000, seq: 0 })
  expect(Object.fromEntries(value.metrics.slice(0, -1).map((each) => [each.type, each.value]))).toEqual({
    Int8: -5,
    Int16: -300,
    Int32: -70000,
    Int64: '-9223372036854775807',
    UInt8: 250,
    UInt16: 65000,
    UInt32: 4000000000,
    UInt64: '18446744073709551615',
    Float: 1.1,
    Double: 2.2,
    Boolean: true,
    String: 's',
    DateTime: '2023-11-14T22:13:20.000Z',
    Text: 't',
    UUID: 'u',
    Bytes: 'AQ==',
    File: 'Ag==',
    DataSet: { columns: ['a', 'b'], types: ['Int32', 'String'], rows: [[-1, 'x']] },
    Template: {
      templateRef: 'M',
      version: '1',
      isDefinition: false,
      parameters: [{ name: 'p', type: 'Int16', value: -2 }],
      metrics: [{ name: 'rpm', type: 'Int32', value: -9 }],
    },
  })
  expect(value.metrics.at(-1)).toEqual({
    name: 'x',
    alias: 99,
    type: 'Int32',
    value: null,
    timestamp: 5,
    isHistorical: true,
    isTransient: false,
    properties: { q: -192, s: { k: 'v' }, l: [{ k: true }] },
    metadata: {
      isMultiPart: true,
      contentType: 'c',
      size: 3,
      seq: 4,
      fileName: 'f',
      fileType: 't',
      md5: 'm',
      description: 'd',
    },
  })
})
