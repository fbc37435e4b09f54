import { gzipSync } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import { parse } from 'yaml'
import { Decoders, matchesGrep } from '../../../src/observe/decoders/index.ts'
import { describeEvent } from '../../../src/observe/events/describe.ts'
import { LINE_SCHEMAS } from '../../../src/observe/events/schema.ts'
import { codeBlocks } from '../../support/docs.ts'
import { all, decoded, decodersOf, f32, hex, int, publishOf, sized } from './support.ts'

const METER = `syntax = "proto3";
package meter;
import "common/unit.proto";
import "google/protobuf/timestamp.proto";
message Reading {
  uint64 serial = 1; sint64 delta = 2; float volts = 3; common.Unit unit = 4; map<string, int32> tags = 5;
  repeated int32 samples = 6; bytes raw = 7; Reading last_one = 8; google.protobuf.Timestamp at = 9; map<int64, bool> seen = 10;
}`
const FILES = {
  'meter/meter.proto': METER,
  'common/unit.proto': 'syntax = "proto3"; package common; enum Unit { NONE = 0; KWH = 1; }',
}
const PROTOBUF = { topic: 'protobuf', format: 'protobuf', proto: 'meter/meter.proto', message: 'meter.Reading' }
const everyFormat = () =>
  decodersOf([PROTOBUF, ...['cbor', 'msgpack', 'json', 'text'].map((format) => ({ topic: format, format }))], FILES)
const decode = async (topic, payload, fields = {}) => decoded((await everyFormat()).reader(), topic, payload, fields)

const READING = all(
  int(1, 2n ** 64n - 1n),
  int(2, 3),
  f32(3, 229.7),
  int(4, 1),
  sized(5, sized(1, '__proto__'), int(2, 7)),
  sized(6, hex('010203')),
  sized(7, 'hi'),
  sized(9, int(1, 1700000000)),
  sized(10, int(1, -5), int(2, 1)),
)

test.each([
  ['cbor', '1b ffffffffffffffff', '"18446744073709551615"'],
  ['cbor', '3b ffffffffffffffff', '"-18446744073709551616"'],
  ['cbor', '1b 000000e8d4a51000', '1000000000000'],
  ['cbor', 'c2 49 010000000000000000', '"18446744073709551616"'],
  ['cbor', '83 f97e00 f9fc00 f7', '["NaN","-Infinity",null]'],
  ['cbor', 'c1 1a514b67b0', '"2013-03-21T20:04:00.000Z"'],
  ['cbor', 'd9d9f7 a2 01 02 20 4101', '{"1":2,"-1":"AQ=="}'],
  ['cbor', '9f 7f 657374726561 646d696e67 ff 5f 420102 4103 ff 01 ff', '["streaming","AQID",1]'],
  ['cbor', 'a1 69 5f5f70726f746f5f5f a1 6161 01', '{"__proto__":{"a":1}}'],
  ['cbor', 'd81c 81 d81d 00', '{"tag":28,"value":[{"tag":29,"value":0}]}'],
  ['cbor', 'd81b 82 66526567457870 6161', '{"tag":27,"value":["RegExp","a"]}'],
  ['msgpack', '92 cf ffffffffffffffff d3 8000000000000000', '["18446744073709551615","-9223372036854775808"]'],
  ['msgpack', '82 a9 5f5f70726f746f5f5f 81 a161 01 07 c4 0101', '{"7":"AQ==","__proto__":{"a":1}}'],
  ['msgpack', '92 d6ff 514b67b0 d4 05 01', '["2013-03-21T20:04:00.000Z",{"extension":5,"data":"AQ=="}]'],
])('%s %s', async (format, bytes, json) => {
  expect(JSON.stringify(await decode(format, hex(bytes)))).toBe(`{"format":"${format}","value":${json}}`)
})

test('JSON keeps its long integers, and leaves digits in strings alone', async () => {
  const { value } = await decode('json', '{"n":9007199254740993,"s":"\\" 9007199254740993","f":1.5,"e":1e999}')
  expect(value).toEqual({ n: '9007199254740993', s: '" 9007199254740993', f: 1.5, e: '1e999' })
})

describe('protobuf', () => {
  test('shows each kind of field', async () => {
    expect(JSON.stringify((await decode('protobuf', READING)).value)).toBe(
      '{"serial":"18446744073709551615","delta":-2,"volts":229.7,"unit":"KWH","tags":{"__proto__":7},' +
        '"samples":[1,2,3],"raw":"aGk=","at":{"seconds":1700000000,"nanos":0},"seen":{"-5":true}}',
    )
  })

  test('shows the zeros that are not sent, and the fields that the .proto lacks', async () => {
    const { value } = await decode('protobuf', int(99, 1))
    expect(value).toEqual({
      serial: 0,
      delta: 0,
      volts: 0,
      unit: 'NONE',
      tags: {},
      samples: [],
      raw: '',
      seen: {},
      $unknownFields: [99],
    })
  })

  test.each([
    [{ message: 'Readin' }, {}, /mproxy.yaml:2:\d+ .*has no message "Readin"; it has meter.Reading$/],
    [{ proto: 'none.proto' }, {}, /mproxy.yaml:2:\d+ +cannot read .*none.proto/],
    [{}, { 'common/unit.proto': 'syntax = "proto3";\n\nenum {' }, /unit.proto:3 +illegal name/],
    [{}, { 'common/unit.proto': '' }, /meter.proto +no such Type or Enum 'common.Unit'/],
    [{ message: undefined }, {}, /needs "proto" and "message"/],
    [{ topic: 'a/#/b' }, {}, /mproxy.yaml:2:\d+ .*the topic filter/],
  ])('a mistake is named with its place: %j %j', async (change, files, message) => {
    await expect(async () => decodersOf([{ ...PROTOBUF, ...change }], { ...FILES, ...files })).rejects.toThrow(message)
  })
})

test('gzip is recognised without configuration, and under any format', async () => {
  const reader = new Decoders().reader()
  expect(await decoded(reader, 'a', gzipSync('{"a":1}'))).toEqual({ format: 'gzip', value: { a: 1 } })
  expect(await decoded(reader, 'a', gzipSync('words'))).toEqual({ format: 'gzip', value: 'words' })
  expect(await decoded(reader, 'a', gzipSync(hex('00ff')))).toEqual({ format: 'gzip', value: { base64: 'AP8=' } })
  expect(await decoded(reader, 'a', hex('00ff'))).toBeUndefined()
  expect(await decode('cbor', gzipSync(hex('8101')))).toEqual({ format: 'cbor', value: [1] })
})

const nested = (levels) => (levels === 0 ? int(1, 1) : sized(8, nested(levels - 1)))

test.each([
  ['other', 'unpacks to more than 1 MiB', gzipSync(Buffer.alloc(2 ** 23))],
  ['other', 'not valid gzip', gzipSync('words').subarray(0, 14)],
  ['cbor', 'nests deeper than 64', Buffer.alloc(100_000, 0x81)],
  ['cbor', 'nests deeper than 64', Buffer.alloc(100_000, 0xc6)],
  ['cbor', 'ends in the middle', hex('9b ffffffffffffffff')],
  ['cbor', 'more than 20,000 values', all(hex('9f'), Buffer.alloc(100_000, 0xa0))],
  ['cbor', 'more after the value, from byte 1', hex('0101')],
  ['cbor', 'larger than 1 MiB', Buffer.alloc(2 ** 20 + 1)],
  ['msgpack', 'nests deeper than 64', hex('dcffff'.repeat(30_000))],
  ['msgpack', 'ends in the middle', hex('dd ffffffff')],
  ['msgpack', 'a key of a map', hex('81 90 01')],
  ['json', 'nests deeper than 64', '['.repeat(100_000)],
  ['json', 'more than 20,000 values', `[${'{},'.repeat(100_000)}1]`],
  ['json', 'not JSON', '{a}'],
  ['text', 'not UTF-8', hex('ff')],
  ['protobuf', 'nests deeper than 64', nested(70)],
  ['protobuf', 'more than 50,000 values', sized(6, Buffer.alloc(500_000))],
  ['protobuf', 'more than 50,000 values', hex('4200'.repeat(100_000))],
  ['protobuf', 'it is not protobuf: invalid wire type', 'hello there'],
  ['protobuf', 'ends in the middle', hex('3a ffffff7f')],
])('a payload that does not decode says why: %s, %s', async (topic, why, payload) => {
  expect((await decode(topic, payload)).error).toContain(why)
})

test('a payload that should be compressed and is not names the setting', async () => {
  const reader = (await decodersOf([{ topic: 'a', format: 'cbor', compression: 'gzip' }])).reader()
  expect((await decoded(reader, 'a', hex('8101'))).error).toMatch(/not gzip; remove "compression"/)
  expect((await decoded(reader, 'a', gzipSync(hex('8101')))).value).toEqual([1])
})

test('a cut payload says so, and an empty one is left alone', async () => {
  expect((await decode('protobuf', READING, { most: 8 })).error).toMatch(
    /^only the first \d B of its \d+ B were kept; .*history\.maxPayload/,
  )
  expect(await decode('cbor', '')).toBeUndefined()
})

test('a line shows the value, or the bytes and the reason; grep finds either', async () => {
  const reader = (await everyFormat()).reader()
  const changed = publishOf('cbor', hex('a1 6161 1903e8'), { broker: { payload: '/w==', encoding: 'base64' } })
  await reader.decode(changed)
  expect(describeEvent(changed, 80)).toBe(
    'cbor cbor {"a":1000} → hex ff (1 B) (not decoded as cbor: byte 0 starts no value)',
  )
  expect(['"a":1000', 'aa', '1001', 'starts'].map((text) => matchesGrep(changed, text))).toEqual([
    true,
    true,
    false,
    false,
  ])
})

test('grep finds text anywhere in a long binary payload', () => {
  for (let at = 49_145; at < 49_155; at++) {
    expect(matchesGrep(publishOf('a', all(Buffer.alloc(at), 'needle')), 'needle')).toBe(true)
  }
})

test('the examples of the reference hold', async () => {
  const [config, lines] = codeBlocks('docs/reference/decoders.md').map(({ code }) => code)
  const proto =
    'syntax = "proto3"; package meter; enum U { A = 0; KWH = 1; } message Reading { float volts = 1; U unit = 2; }'
  const reader = (await decodersOf(parse(config).decoders, { 'meter.proto': proto })).reader()
  const [, ...events] = [
    publishOf('spBv1.0/plant/NBIRTH/line1', sized(2, sized(1, 'speed'), int(2, 7), int(4, 3))),
    publishOf('meters/7/reading', all(f32(1, 229.7), int(2, 1))),
    publishOf('spBv1.0/plant/NDATA/line1', all(sized(2, int(2, 7), int(10, -2)), int(3, 1))),
    publishOf('sensors/4', hex('8301')),
  ].map(async (event) => {
    await reader.decode(event)
    return `${describeEvent(event, 80)}\n`
  })
  expect((await Promise.all(events)).join('')).toBe(lines)
})

test('a will is decoded', async () => {
  const event = { ...publishOf('', ''), type: 'connect', will: publishOf('msgpack', hex('91 2a')) }
  await (await everyFormat()).reader().decode(event)
  expect(event.will.decoded.value).toEqual([42])
  expect(matchesGrep(event, '42')).toBe(true)
})

test('much decoding gives the event loop its turns, and keeps its order', async () => {
  const reader = (await everyFormat()).reader()
  const order: unknown[] = []
  setImmediate(() => order.push('other work'))
  const payload = gzipSync(`[${'{},'.repeat(12_000)}1]`)
  const numbers = Array.from({ length: 60 }, (_, index) => index)
  await Promise.all(numbers.map((index) => decoded(reader, 'json', payload).then(() => order.push(index))))
  expect(order.indexOf('other work')).toBeLessThan(50)
  expect(order.filter((each) => each !== 'other work')).toEqual(numbers)
})

test('damaged payloads give a value that a recording can hold, or a reason', async () => {
  const reader = (await everyFormat()).reader()
  const metric = (type, ...rest) => sized(2, sized(1, 'm'), int(2, 1), int(4, type), ...rest)
  const samples = {
    cbor: hex('a3 6161 9f 7f6161ff c11a514b67b0 c24101 ff 01 d82063616263 6162 fb3ff199999999999a'),
    msgpack: hex('83 a161 93 d6ff514b67b0 c40101 cb3ff199999999999a 01 dc0001c0 a162 cf0000000000000001'),
    json: Buffer.from('{"a":[1,-2.5e3,"x\\n",{"__proto__":null}],"b":12345678901234567890}'),
    protobuf: READING,
    'spBv1.0/g/NBIRTH/n': all(metric(32, sized(16, hex('03000000a0'))), metric(19, sized(18, metric(4, int(11, -1))))),
    'spBv1.0/g/NDATA/n': all(sized(2, int(2, 1), sized(17, sized(2, 'c'), int(3, 13), sized(4, sized(1, int(2, 5)))))),
  }
  let seed = 20_260_131
  const random = (below) => {
    seed = (seed * 48_271) % 0x7fff_ffff
    return seed % below
  }
  for (const [topic, sample] of Object.entries(samples)) {
    const outcomes = new Set()
    for (let round = 0; round < 400; round++) {
      const bytes = [...sample]
      for (let edits = 1 + random(3); edits > 0; edits--)
        bytes.splice(random(bytes.length), random(4) ? 1 : 0, random(256))
      const event = publishOf(topic, Buffer.from(bytes))
      await reader.decode(event)
      const line = JSON.stringify(event.decoded)
      const read = LINE_SCHEMAS.get('publish')?.parse(JSON.parse(JSON.stringify(event)))
      expect(JSON.stringify(read.decoded)).toBe(line)
      expect(event.decoded.error ?? '', event.payload).not.toMatch(/undefined|is not a function|not iterable|stack/)
      outcomes.add('error' in event.decoded)
    }
    expect(outcomes.size, topic).toBe(2)
  }
})
