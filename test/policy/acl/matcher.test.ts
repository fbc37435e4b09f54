import { BlockList } from 'node:net'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { matcherSchema } from '../../../src/config/schema/matcher.ts'
import { compileMatcher, matchesPattern, parsePattern } from '../../../src/policy/matcher.ts'
import { expand, parseTemplate } from '../../../src/policy/template.ts'
import { SEEDED } from './model.ts'
import { someone } from './support.ts'

const fill = (text, identity) => expand(parseTemplate(text, undefined), someone(identity))
const holds = (when, identity, inDoubt?) => compileMatcher(matcherSchema.parse(when), { inDoubt })(someone(identity))

describe('templates', () => {
  test('variables are filled in once, and what they hold stays text', () => {
    const identity = { id: '${username}', username: 'u', tenant: 't', attributes: { floor: 3 } }
    expect(fill('${clientId} ${clientid} ${username} ${tenant} ${attributes.floor}', identity)).toBe(
      '${username} ${username} u t 3',
    )
  })

  test('a dotted attribute is a key first, and then a path', () => {
    expect(fill('${attributes.a.b}', { attributes: { 'a.b': 'key', a: { b: 'path' } } })).toBe('key')
    expect(fill('${attributes.a.b}', { attributes: { a: { b: 'path' } } })).toBe('path')
  })

  test.each(['constructor.name', '__proto__.x', 'toString', 'list', 'object', 'text.length', 'empty', 'nothing'])(
    'the attribute %s has no text',
    (name) => {
      const attributes = { list: ['a'], object: {}, text: 'abc', empty: '', nothing: null }
      expect(fill(`\${attributes.${name}}`, { attributes })).toBeUndefined()
    },
  )

  test.each([
    ['a/${usrname}', 'f.yaml:3  unknown variable ${usrname}; did you mean ${username}?'],
    ['${attribute.org}', 'did you mean ${attributes.org}?'],
    ['${zzz}', 'use one of ${clientId}, ${username}, ${tenant}, ${attributes.NAME}'],
    ['a/${username/b', 'lacks its closing }'],
  ])('%s is an error', (text, message) => {
    expect(() => parseTemplate(text, { file: 'f.yaml', line: 3 })).toThrow(message)
  })
})

describe('patterns', () => {
  const text = (...units) => fc.string({ unit: fc.constantFrom(...units), maxLength: 7 })

  test('they match as a regular expression does, with a star from a variable as a letter', () => {
    const property = fc.property(
      text('a', 'b', '*', '@'),
      text('a', '*'),
      text('a', 'b', '*'),
      (pattern, username, value) => {
        const source = pattern.replaceAll('*', '.*').replaceAll('@', username.replaceAll('*', '\\*'))
        const expected = (username !== '' || !pattern.includes('@')) && new RegExp(`^${source}$`).test(value)
        const parsed = parsePattern(pattern.replaceAll('@', '${username}'), undefined)
        expect(matchesPattern(parsed, value, someone({ username }))).toBe(expected)
      },
    )
    fc.assert(property, { ...SEEDED, numRuns: 3000 })
  })

  test('a long variable between stars is found where includes finds it', () => {
    const runs = (maxLength) => fc.array(fc.constantFrom('a'.repeat(65), 'a', 'ab'), { minLength: 1, maxLength })
    const pattern = parsePattern('*${username}*', undefined)
    const property = fc.property(runs(3), runs(10), (needle, haystack) => {
      const [username, value] = [needle.join(''), haystack.join('')]
      expect(matchesPattern(pattern, value, someone({ username }))).toBe(value.includes(username))
    })
    fc.assert(property, { ...SEEDED, numRuns: 1000 })
  })

  test('many stars against a long value come to an end', () => {
    expect(holds({ username: `${'*a'.repeat(50)}*b*` }, { username: 'a'.repeat(65_535) })).toBe(false)
  })
})

describe('when', () => {
  test('all keys must hold, and a list means any of', () => {
    const when = { username: ['dev-*', 'admin'], tenant: 'acme' }
    expect(holds(when, { username: 'dev-1', tenant: 'acme' })).toBe(true)
    expect(holds(when, { username: 'admin', tenant: 'acme' })).toBe(true)
    expect(holds(when, { username: 'admin', tenant: 'other' })).toBe(false)
    expect(holds(when, { username: 'admins', tenant: 'acme' })).toBe(false)
  })

  test('a list-valued attribute fits by any item, and numbers and booleans compare as text', () => {
    expect(holds({ attributes: { role: 'b' } }, { attributes: { role: ['a', 'b'] } })).toBe(true)
    expect(holds({ attributes: { role: 'a,b' } }, { attributes: { role: ['a', 'b'] } })).toBe(false)
    expect(holds({ attributes: { on: true, floor: 3 } }, { attributes: { on: 'true', floor: 3 } })).toBe(true)
  })

  test('what a client lacks fits nothing, even in a deny', () => {
    expect(holds({ username: '*' }, {}, true)).toBe(false)
    expect(holds({ attributes: { role: '*' } }, {}, true)).toBe(false)
  })

  test.each([
    ['an unset variable', { clientId: 'x${tenant}' }, { id: 'y' }],
    ['an attribute that is an object', { attributes: { role: 'guest' } }, { attributes: { role: { name: 'guest' } } }],
    ['an address that is none', { address: '10.0.0.0/8' }, { address: '' }],
  ])('with %s it holds only in a deny', (_, when, identity) => {
    expect([holds(when, identity), holds(when, identity, true)]).toEqual([false, true])
  })

  test('networks hold the addresses that a BlockList holds', () => {
    const family = (address, bits, type) =>
      fc.tuple(address, fc.oneof(address, fc.constant('')), fc.nat(bits), fc.constant(type))
    const either = fc.oneof(family(fc.ipV4(), 32, 'ipv4'), family(fc.ipV6(), 128, 'ipv6'))
    const property = fc.property(either, ([network, other, bits, type]) => {
      const list = new BlockList()
      list.addSubnet(network, bits, type)
      const address = other || network
      expect(holds({ address: `${network}/${bits}` }, { address })).toBe(list.check(address, type))
    })
    fc.assert(property, { ...SEEDED, numRuns: 1000 })
  })

  test('an IPv4 address is the same in its IPv6 spelling', () => {
    expect(holds({ address: '10.0.0.0/8' }, { address: '::ffff:10.1.2.3' })).toBe(true)
    expect(holds({ address: '::ffff:a00:0/104' }, { address: '10.1.2.3' })).toBe(true)
    expect(holds({ address: 'fe80::1' }, { address: 'fe80::1%eth0' })).toBe(true)
  })
})
