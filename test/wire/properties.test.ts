import { expect, test } from 'vitest'
import { Cursor } from '../../src/wire/cursor.ts'
import { Properties } from '../../src/wire/properties.ts'
import { DISCONNECT } from '../../src/wire/protocol.ts'
import { bytes, property, varint } from '../support/frames.ts'

function read(properties) {
  const buffer = bytes(varint(properties.length), properties)
  return Properties.read(new Cursor(buffer, 0, buffer.length), DISCONNECT)
}

test('no packet may hold more than 50,000 properties', () => {
  const many = (count) => Buffer.alloc(5 * count, property.user('', ''))
  expect(read(many(50_000)).count).toBe(50_000)
  expect(() => read(many(50_001))).toThrow('more than 50000 properties')
})

test('a long string is checked like a short one', () => {
  const ending = (...last) => property.user('name', bytes('é'.repeat(500), last))
  expect(read(ending(0x41)).count).toBe(1)
  expect(() => read(ending(0))).toThrow('holds NUL')
  expect(() => read(ending(0xc3))).toThrow('not valid UTF-8')
})
