import fc from 'fast-check'
import { expect, test } from 'vitest'
import { bytesOf, Framer } from '../../src/wire/framer.ts'
import { Outlet } from '../../src/wire/outlet.ts'
import { bytes, frame } from '../support/frames.ts'

const packets = fc.array(
  fc
    .tuple(
      fc.integer({ min: 0x10, max: 0xff }),
      fc.oneof(fc.nat(5), fc.integer({ min: 120, max: 135 }), fc.integer({ min: 16_380, max: 16_390 })),
    )
    .map(([first, size]) => frame(first, Buffer.from(Array.from({ length: size }, (_, at) => at + first)))),
  { maxLength: 12 },
)

function drain(framer) {
  const found = []
  while (framer.next()) found.push(bytesOf(framer))
  return found
}

const hex = (buffers) => buffers.map((buffer) => buffer.toString('hex'))

test('any stream, cut into reads at any byte and read at any pace, gives the same packets', () => {
  const reads = fc.array(
    fc.tuple(fc.oneof(fc.integer({ min: 1, max: 4 }), fc.integer({ min: 1, max: 40_000 })), fc.boolean()),
    { minLength: 1 },
  )
  fc.assert(
    fc.property(packets, reads, (sent, cuts) => {
      const stream = Buffer.concat(sent)
      const framer = new Framer()
      const found = []
      for (let at = 0, turn = 0; at < stream.length; turn++) {
        const [size, readNow] = cuts[turn % cuts.length]
        framer.push(stream.subarray(at, at + size))
        at += size
        if (readNow) found.push(...drain(framer))
      }
      expect(hex([...found, ...drain(framer)])).toEqual(hex(sent))
      expect([framer.backlog, framer.midFrame]).toEqual([0, false])
    }),
    { seed: 1, numRuns: 100 },
  )
})

test('a packet over the limit is refused from its header, also where that comes byte by byte', () => {
  const framer = new Framer()
  framer.limit = 1024
  for (const byte of [0x30, 0xff, 0xff, 0xff]) {
    framer.push(bytes([byte]))
    expect(framer.next()).toBe(false)
  }
  framer.push(bytes([0x7f]))
  expect(() => framer.next()).toThrow('a PUBLISH of 268435460 bytes is over the limit of 1024')
})

test('the limit counts the fixed header, and a packet of just that size passes', () => {
  const framer = new Framer()
  framer.limit = 10
  framer.push(bytes(frame(0x30, '12345678'), frame(0x30, '123456789')))
  expect(framer.next()).toBe(true)
  expect(() => framer.next()).toThrow('11 bytes')
})

test('what a header only promises is not allocated', () => {
  const framer = new Framer()
  const before = process.memoryUsage().arrayBuffers
  framer.push(bytes([0x30, 0xff, 0xff, 0xff, 0x7f], 'and a little'))
  expect(framer.next()).toBe(false)
  expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(2 ** 20)
})

test('a fifth length byte is malformed', () => {
  const framer = new Framer()
  framer.push(bytes([0x30, 0x80, 0x80, 0x80, 0x80, 0x01]))
  expect(() => framer.next()).toThrow('more than four bytes')
})

test('untouched frames leave as one slice of the chunk that they came in', () => {
  const chunk = bytes(frame(0x30, 'one'), frame(0x30, 'two'), frame(0x30, 'three'))
  const [framer, outlet] = [new Framer(), new Outlet()]
  framer.push(chunk)
  while (framer.next()) outlet.forward(framer)
  const parts = outlet.take()
  expect(parts).toHaveLength(1)
  expect(parts[0]).toBe(chunk)
  expect(outlet.take()).toBeUndefined()
})

test('an outlet keeps order, and each of its buffers holds whole packets', () => {
  const fates = fc.array(fc.constantFrom('forward', 'drop', 'add', 'reserve'), { minLength: 1 })
  fc.assert(
    fc.property(packets, fates, (sent, fate) => {
      const [framer, outlet] = [new Framer(), new Outlet()]
      const expected = []
      framer.push(Buffer.concat(sent))
      for (let turn = 0; framer.next(); turn++) {
        const packet = Buffer.from(bytesOf(framer))
        const what = fate[turn % fate.length]
        if (what === 'forward') outlet.forward(framer)
        if (what === 'add') outlet.add(packet)
        if (what === 'reserve') {
          const offset = outlet.reserve(packet.length, turn)
          packet.copy(outlet.batch, offset)
        }
        if (what !== 'drop') expected.push(packet)
      }
      const found = (outlet.take() ?? []).flatMap((part) => {
        const reader = new Framer()
        reader.push(part)
        return drain(reader)
      })
      expect(hex(found)).toEqual(hex(expected))
    }),
    { seed: 2, numRuns: 100 },
  )
})
