import { randomBytes } from 'node:crypto'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { Budget } from '../../src/runtime/memory/budget.ts'
import { BLOCK_SIZE, releaseBlock, shareBlock, sharedBytes } from '../../src/runtime/memory/shared-blocks.ts'
import { MOST_UNSENT, writesLag } from '../../src/transport/large-write.ts'
import { FROM_BROKER, ReadGate } from '../../src/transport/read-gate.ts'
import { publish } from '../support/frames.ts'
import { needs } from '../support/programs.ts'
import { CONNACK, closed, dialing, listening, nth, PINGREQ, pki, record, SERVER_TLS } from './harness.ts'

const MIB = 2 ** 20

function gateIn(stages) {
  const gate = new ReadGate(stages, { updateReading() {}, heldBack() {}, compact: () => false })
  onTestFinished(() => gate.release())
  const read = (bytes) => {
    gate.scan(bytes, 0, bytes.length)
    gate.settle()
  }
  return Object.assign(gate, { read })
}

test('a gate finds the packet boundaries wherever the reads are cut', () => {
  const stream = Buffer.concat([PINGREQ, publish('a', Buffer.alloc(200)), PINGREQ, publish('b', Buffer.alloc(MIB))])
  for (let step = 1; step < 220; step++) {
    const gate = gateIn([])
    let at = 0
    for (; at < 220; at += step) gate.scan(stream, at, at + step)
    expect(gate.missing).toBe(stream.length - at)
  }
})

test('a sender reserves only as it sends, and releases at the end of its packet', () => {
  const stages = [MIB / 4, Infinity].map((upTo) => ({ upTo, budget: new Budget(MIB / 4, 60_000) }))
  const packet = publish('a', Buffer.alloc(MIB))
  const [announcer, first, second] = [gateIn(stages), gateIn(stages), gateIn(stages)]
  announcer.read(packet.subarray(0, 100))
  first.read(packet.subarray(0, 50_000))
  second.read(packet.subarray(0, 50_000))
  expect([announcer.admitted, first.admitted, second.waiting]).toEqual([false, true, true])
  first.read(packet.subarray(50_000, MIB / 2))
  expect(second.admitted).toBe(true)
  second.read(packet.subarray(50_000, MIB / 2))
  expect(second.waiting).toBe(true)
  first.read(packet.subarray(MIB / 2))
  expect([first.admitted, second.admitted]).toEqual([false, true])
})

describe.each(['mqtt', 'mqtts', 'ws', 'wss'])('%s', (scheme) => {
  const check = needs('openssl')

  /** Connections from mproxy's dialer to mproxy's listener. */
  async function pairs(count) {
    const secure = scheme === 'mqtts' || scheme === 'wss'
    const files = secure ? pki().files : {}
    const listener = await listening(
      { url: `${scheme}://127.0.0.1:0`, tls: secure ? SERVER_TLS : undefined },
      { files },
    )
    const broker = await dialing({ url: listener.url, tls: secure ? { ca: 'ca.crt' } : undefined }, { files })
    const made = []
    while (made.length < count) {
      const reader = record(await broker.dial())
      const writer = await nth(listener.accepted, made.length)
      writer.link.write([CONNACK])
      await nth(reader.chunks)
      reader.chunks.length = 0
      made.push({ reader, writer })
    }
    return made
  }

  const size = (seen) => seen.chunks.reduce((sum, chunk) => sum + chunk.length, 0)
  async function arrives(seen, packet) {
    await expect.poll(() => size(seen), { interval: 5, timeout: 10_000 }).toBe(packet.length)
    expect(seen.bytes().equals(packet)).toBe(true)
  }

  check('a large packet waits for the budget, a small one does not, and a closed link leaves the queue', async () => {
    const [large, small, leaving] = await pairs(3)
    const [{ budget }] = FROM_BROKER
    const reserve = vi.spyOn(budget, 'reserve')
    const holder = { progress: 0, waiting: true, granted() {} }
    budget.reserve(holder, 2 ** 30)
    onTestFinished(() => {
      reserve.mockRestore()
      budget.release(holder)
    })
    const packet = publish('a', randomBytes(MIB))
    leaving.writer.link.write([packet])
    await nth(reserve.mock.calls, 1)
    leaving.reader.link.destroy()
    await closed(leaving.reader)
    expect(budget.exhausted).toBe(false)

    large.writer.link.write([packet])
    await nth(reserve.mock.calls, 2)
    small.writer.link.write([PINGREQ])
    await arrives(small.reader, PINGREQ)
    expect(size(large.reader)).toBeLessThan(MIB / 4)
    budget.release(holder)
    await arrives(large.reader, packet)
  })

  /** Takes all of the budget, until the returned function is called. */
  function exhaust() {
    const [{ budget }] = FROM_BROKER
    const holder = { progress: 0, waiting: true, granted() {} }
    budget.reserve(holder, 2 ** 30)
    onTestFinished(() => budget.release(holder))
    return () => budget.release(holder)
  }

  check('a waiting link gives signs of life, and has its packet and then the hang-up once it is read', async () => {
    const [{ reader, writer }] = await pairs(1)
    const release = exhaust()
    const packet = publish('a', randomBytes(MIB))
    writer.link.write([packet])
    writer.link.end()
    await expect.poll(() => reader.chunks.filter((chunk) => chunk.length === 0).length).toBeGreaterThan(1)
    release()
    await arrives(reader, packet)
    reader.link.end()
    await closed(reader)
  })

  if (scheme.startsWith('mqtt'))
    check('links that fall silent in one message give way, share what they have, and lose none of it', async () => {
      const [finishing, leaving] = await pairs(2)
      const [{ budget }] = FROM_BROKER
      const reserve = vi.spyOn(budget, 'reserve')
      onTestFinished(() => reserve.mockRestore())
      const release = exhaust()
      const packet = publish('a', randomBytes(MIB))
      for (const { writer } of [finishing, leaving]) writer.link.write([packet.subarray(0, MIB / 2)])
      await nth(reserve.mock.calls, 2)
      const granted = vi.fn()
      const next = { progress: 0, waiting: true, granted, stillWaiting() {} }
      budget.reserve(next, 2 ** 30)
      onTestFinished(() => budget.release(next))
      release()
      await expect.poll(() => granted.mock.calls.length, { timeout: 5000 }).toBe(1)
      expect(sharedBytes()).toBeGreaterThan(MIB / 4)
      expect(sharedBytes()).toBeLessThan(MIB / 2)

      budget.release(next)
      finishing.writer.link.write([packet.subarray(MIB / 2), PINGREQ])
      await arrives(finishing.reader, Buffer.concat([packet, PINGREQ]))
      leaving.reader.link.destroy()
      await closed(leaving.reader)
      expect(sharedBytes()).toBe(0)
    })

  check('a payload that waits for slow readers is kept once, and released whether they read or leave', async () => {
    const [crowding, reading, leaving] = await pairs(3)
    for (const { reader } of [crowding, reading, leaving]) reader.link.pause()
    crowding.writer.link.write([publish('a', Buffer.alloc(2 * MOST_UNSENT))])
    expect(writesLag()).toBe(true)
    const payload = randomBytes(12 * MIB)
    const packet = publish('a', payload)
    reading.writer.link.write([packet])
    leaving.writer.link.write([publish('another/topic', payload, { qos: 1 })])
    const last = shareBlock(payload.subarray(-BLOCK_SIZE))
    releaseBlock(last)
    expect(last.users).toBe(2)

    reading.reader.link.resume()
    await arrives(reading.reader, packet)
    for (const { writer } of [crowding, leaving]) writer.link.destroy()
    await expect.poll(() => [last.users, writesLag()]).toEqual([0, false])
  })
})
