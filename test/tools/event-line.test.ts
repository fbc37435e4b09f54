import { expect, test } from 'vitest'
import { encodePayload } from '../../src/observe/events/payload.ts'
import { jsonPieces } from '../../src/observe/tap/json-pieces.ts'
import { lineFormatter } from '../../src/tools/event-line.ts'
import { CLIENT, packet, published } from '../support/inspect.ts'

const plain = (event, full = false) => lineFormatter({ colour: false, full })(event)
const afterName = (event) =>
  plain(event)
    .replace(/^\S+ \S+ +/, '')
    .replace(/ +/g, ' ')
const V5 = { client: { ...CLIENT, version: 5 }, direction: 'down' }
const DENIAL = { action: 'publish', topic: 'a', by: 'acl', rule: 'r', reason: 'no', code: 'not-authorized' }

test.each([
  [published('a', '{\n  "n": 12345678901234567890\n}'), '↑ PUBLISH a {"n": 12345678901234567890}'],
  [published('a b', 'two\nlines'), '↑ PUBLISH "a b" "two\\nlines"'],
  [published('a', 'AP8=', { encoding: 'base64' }), '↑ PUBLISH a hex 00ff (2 B)'],
  [published('a', '', { retain: true }), '↑ PUBLISH a retain (empty)'],
  [
    published('a', 'AP8=', { encoding: 'base64', broker: { topic: 'b', payload: 'x' } }),
    '↑ PUBLISH a → b hex 00ff (2 B) → "x"',
  ],
  [published('a', '1', { direction: 'down', broker: { topic: 't/a' } }), '↓ PUBLISH t/a → a 1'],
  [published('a', '1', { outcome: 'dropped', denials: [DENIAL] }), '↑ PUBLISH a 1 denied by acl, rule r: no'],
  [published('a', '1', { denials: [{ ...DENIAL, shadow: true }] }), '↑ PUBLISH a 1 would be denied by acl, rule r: no'],
  [packet('connack', { direction: 'down', code: 4 }), '↓ CONNACK bad username or password (0x04)'],
  [packet('suback', { direction: 'down', packetId: 1, codes: [1, 0x80] }), '↓ SUBACK #1 granted QoS 1, failure (0x80)'],
  [packet('suback', { ...V5, packetId: 1, codes: [0xa2] }), '↓ SUBACK #1 wildcard subscriptions not supported (0xa2)'],
  [packet('disconnect', { ...V5, code: 0x8e }), '↓ DISCONNECT session taken over (0x8e)'],
  [packet('disconnect', { ...V5, code: 0xf0 }), '↓ DISCONNECT unknown code (0xf0)'],
])('%#: $1', (event, line) => {
  expect(afterName(event)).toBe(line)
})

test('a long payload is cut, unless it is asked for whole', () => {
  const event = published('a', 'x'.repeat(5000))
  expect(plain(event)).toMatch(/ "x{399}… \(5\.0 kB\)$/)
  expect(plain(event, true)).toContain(event.payload)
})

test('no text of a device drives the terminal, with colours or without', () => {
  const evil = '\x1b]0;x\x07\x9b2J\u202e\r'
  const event = published(evil, `{"a":"\x9b\u202e"}`, {
    client: { ...CLIENT, id: evil, tenant: evil },
    properties: { contentType: evil, userProperties: [[evil, evil]] },
    denials: [{ ...DENIAL, rule: evil, reason: evil, detail: evil }],
  })
  const coloured = lineFormatter({ colour: true, full: false })(event)
  expect(plain(event)).not.toMatch(/[\p{Cc}\p{Cf}]/u)
  expect(coloured).toContain('\x1b[31m')
  expect(coloured.replace(/\p{Cc}\[\d+m/gu, '')).toBe(plain(event))
})

test('a text that is in base64 only for its length is shown as text', () => {
  const text = 'é'.repeat(2 ** 20)
  const eventOf = (payload) =>
    JSON.parse(
      [...jsonPieces(published('a', '', encodePayload(Buffer.from(payload), Number.POSITIVE_INFINITY)))].join(''),
    )
  expect(plain(eventOf(text))).toMatch(/ "é{399}… \(2\.1 MB\)$/)
  expect(plain(eventOf(text), true).endsWith(`"${text}"`)).toBe(true)
  expect(plain(eventOf(`${text}\0`))).toContain('hex c3a9')
})
