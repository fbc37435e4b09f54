import assert from 'node:assert/strict'
import { bytesOf, Framer } from '../../../../src/wire/framer.ts'
import { Outlet } from '../../../../src/wire/outlet.ts'
import { LARGEST_PACKET, WireError } from '../../../../src/wire/protocol.ts'
import { splitter } from '../../../support/frames.ts'
import { mutate } from './mutate.ts'
import { control, publish } from './packets.ts'

/** The frames of a whole stream, and the reason code that ends it, if any. */
function plainFraming(stream, limit) {
  const found = []
  for (let start = 0; ; ) {
    const digits = [...stream.subarray(start + 1, start + 5)]
    const count = digits.findIndex((digit) => digit < 128) + 1
    if (count === 0) return { found, code: digits.length === 4 ? 0x81 : undefined }
    const size = 1 + count + digits.slice(0, count).reduceRight((sum, digit) => sum * 128 + (digit % 128), 0)
    if (size > limit) return { found, code: 0x95 }
    if (start + size > stream.length) return { found, code: undefined }
    found.push({ header: 1 + count, bytes: stream.subarray(start, start + size) })
    start += size
  }
}

/** However a stream is cut and whenever it is read, the same frames come out, and those that are forwarded leave whole. */
export function fuzzFramer(random, note) {
  const valid = Buffer.concat(random.list(1, 12, () => random.pick([publish, control])(random, 5)))
  const stream = random.oneIn(3) ? valid : mutate(random, valid)
  const pieces = random.cut(stream)
  const framer = new Framer()
  framer.limit = random.pick([LARGEST_PACKET, LARGEST_PACKET, 200])
  note(`limit ${framer.limit}, reads of ${pieces.map(({ length }) => length)}`, stream)
  const outlet = new Outlet()
  const [found, forwarded, written] = [[], [], []]
  const read = (most) => {
    for (let count = 0; count < most && framer.next(); count++) {
      found.push({ header: framer.body - framer.start, bytes: bytesOf(framer) })
      if (random.oneIn(4)) continue
      outlet.forward(framer)
      forwarded.push(bytesOf(framer))
    }
  }
  const flush = () => {
    for (const part of outlet.take() ?? []) splitter((packet) => written.push(packet))(part)
  }
  let code: number | undefined
  try {
    for (const piece of pieces) {
      framer.push(piece)
      read(random.pick([0, 1, 99]))
      if (random.oneIn(3)) flush()
    }
    read(Number.POSITIVE_INFINITY)
    assert.equal(framer.backlog, 0)
  } catch (error) {
    if (!(error instanceof WireError)) throw error
    code = error.code
  }
  flush()
  assert.deepEqual({ found, code }, plainFraming(stream, framer.limit))
  assert.deepEqual(written, forwarded)
  return code ? 'refused' : 'accepted'
}
