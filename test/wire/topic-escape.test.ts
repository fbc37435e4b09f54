import fc from 'fast-check'
import { expect, test } from 'vitest'
import { matches } from '../../src/topics/match.ts'
import { TopicEscape } from '../../src/wire/topic-escape.ts'

const RUNS = { seed: 1, numRuns: 2000 }

function codecFor(characters) {
  const codec = new TopicEscape(characters)
  const over = (method) => (text) => codec[method](Buffer.from(text))?.toString() ?? text
  return { encode: over('encode'), decode: over('decode'), growth: (text) => codec.growth(Buffer.from(text)) }
}

const pieces = ['.', '*', ' ', ',', '%', '25', '2E', '2e', '2A', '20', '2C', '2', 'E', 'a', '$', 'é', '😀']
const level = fc.array(fc.constantFrom(...pieces), { maxLength: 6 }).map((parts) => parts.join(''))
const levels = fc.array(level, { minLength: 1, maxLength: 3 })
const topic = levels.map((parts) => parts.join('/'))
const reserved = fc.subarray([...'.* ,'], { minLength: 1 }).map((characters) => characters.join(''))

test.each([
  ['spBv1.0/plant/NDATA', 'spBv1%2E0/plant/NDATA'],
  ['$share/g.1/+/*/#', '$share/g%2E1/+/%2A/#'],
  ['a%2Eb', 'a%252Eb'],
  ['a%252Eb', 'a%25252Eb'],
  ['50%/x%2Fy/%25/%2e/é', '50%/x%2Fy/%25/%2e/é'],
])('%s is %s at the broker', (plain, encoded) => {
  const { encode, decode } = codecFor('.*')
  expect([encode(plain), decode(encoded)]).toEqual([encoded, plain])
})

test('every topic comes back as it was, and reaches the broker without a reserved character', () => {
  const property = fc.property(reserved, topic, (characters, text) => {
    const { encode, decode, growth } = codecFor(characters)
    const encoded = encode(text)
    expect(decode(encoded)).toBe(text)
    expect([...characters].filter((character) => encoded.includes(character))).toEqual([])
    expect(Buffer.byteLength(encoded)).toBe(Buffer.byteLength(text) + growth(text))
  })
  fc.assert(property, RUNS)
})

test('no two topics meet in one, in either direction', () => {
  const { encode, decode } = codecFor('.')
  let texts = ['']
  for (let round = 0; round < 6; round++) {
    texts = [...new Set(texts.flatMap((text) => ['', '.', '%', '25', '2E', 'a'].map((piece) => text + piece)))]
  }
  const atBroker = texts.filter((text) => !text.includes('.'))
  expect(new Set(texts.map(encode)).size).toBe(texts.length)
  expect(atBroker.filter((text) => encode(decode(text)) !== text)).toEqual([])
})

test('a filter matches the same topics at the broker', () => {
  const changes = fc.array(fc.oneof(fc.constantFrom('same', 'same', '+', '#', 'encoded'), level), { minLength: 3 })
  const outcomes = new Set()
  const property = fc.property(reserved, levels, changes, (characters, parts, change) => {
    const { encode } = codecFor(characters)
    const text = parts.join('/')
    const wanted = parts.map((part, index) => ({ same: part, encoded: encode(part) })[change[index]] ?? change[index])
    const filter = wanted.join('/').replace(/#.*/, '#')
    outcomes.add(matches(filter, text))
    expect(matches(encode(filter), encode(text))).toBe(matches(filter, text))
  })
  fc.assert(property, RUNS)
  expect(outcomes.size).toBe(2)
})
