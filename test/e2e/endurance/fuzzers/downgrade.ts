import assert from 'node:assert/strict'
import { MOST_WAITING } from '../../../../src/transport/downgrade/deliveries.ts'
import { downgrading } from '../../../../src/transport/downgrade/index.ts'
import * as frames from '../../../support/frames.ts'
import { referenceRead } from '../reference.ts'
import { mutate } from './mutate.ts'
import { publish } from './packets.ts'

const { property } = frames
const turn = () => new Promise(setImmediate)
const FILTERS = ['a', 'a/#', '+', '$share/g/a']

/** The broker's end of a link. What it sends waits in `unsent`, until `step` lets a piece through. */
function brokerEnd(random, onPacket) {
  let listener: unknown
  const end = {
    unsent: [],
    paused: false,
    closed: false,
    send: (packet) => end.unsent.push(...random.cut(packet)),
    step() {
      if (!end.paused && !end.closed) listener.onData(end.unsent.shift())
    },
    link: {
      attach: (given) => (listener = given),
      write(buffers) {
        if (!end.closed) for (const buffer of buffers) frames.splitter(onPacket)(buffer)
        return true
      },
      pause: () => (end.paused = true),
      resume: () => (end.paused = false),
      end: () => end.link.destroy(),
      destroy() {
        if (end.closed) return
        end.closed = true
        queueMicrotask(() => {
          listener.onEnd()
          listener.onClose()
        })
      },
    },
  }
  return end
}

/**
 * An MQTT 5 client and a 3.1.1 broker talk through the translator, each at its own pace. Each gets only packets of its
 * version, every message that fits arrives once and in order, and every exchange is completed. Damaged bytes from the
 * broker end the link at worst.
 */
export async function fuzzDowngrade(random, note) {
  const outcome = random.weighted({ delivered: 30, damaged: 10, overloaded: 1 })
  const receiveMaximum = random.pick([1, 2, 5, 65_535])
  const packetMaximum = outcome === 'overloaded' ? 2 ** 21 : random.pick([130, 2 ** 21])
  const strict = outcome !== 'damaged'
  note(`${outcome}, Receive Maximum ${receiveMaximum}, Maximum Packet Size ${packetMaximum}`)

  const unsettled = new Set()
  const published = { sent: [], arrived: [] }
  const broker = brokerEnd(random, (raw) => {
    const packet = referenceRead(raw, 4)
    assert.ok(packet, `the broker got ${raw.toString('hex')}`)
    const { cmd, messageId: id } = packet
    if (cmd === 'connect') broker.send(frames.connack())
    else if (cmd === 'publish') published.arrived.push([packet.topic, packet.qos, packet.retain, packet.payload])
    else if (cmd === 'subscribe') {
      const codes = packet.subscriptions.map(() => random.pick([0, 1, 0x80]))
      broker.send(frames.suback(codes, { id }))
    } else if (cmd === 'unsubscribe') broker.send(frames.unsuback([], { id }))
    else if (cmd === 'pubrec') broker.send(frames.pubrel(id))
    else if (strict && cmd !== 'disconnect') assert.ok(unsettled.delete(id), `a second ${cmd} for ${id}`)
  })

  const link = downgrading(2)(broker.link, () => assert.fail('one connection is enough'))
  const inFlight = new Set()
  const asked = new Map()
  const owed = []
  const delivered = { expected: [[], [], []], arrived: [[], [], []] }
  const events = []
  const complete = (id, packet) => owed.push(() => inFlight.delete(id) + link.write([packet]))

  function clientGets(raw) {
    if (!strict) return
    assert.ok(raw.length <= packetMaximum, `a packet of ${raw.length} bytes`)
    const packet = referenceRead(raw, 5)
    assert.ok(packet, `the client got ${raw.toString('hex', 0, 60)}`)
    const { cmd, messageId: id, qos } = packet
    if (cmd === 'publish') {
      delivered.arrived[qos].push(`${packet.topic} ${packet.payload.length}`)
      if (qos > 0) assert.ok(inFlight.add(id).size <= receiveMaximum, 'too many in flight')
      if (qos === 1) complete(id, frames.puback(id, random.pick([undefined, 0, 0x80])))
      else if (qos === 2 && random.oneIn(5)) complete(id, frames.pubrec(id, 0x80))
      else if (qos === 2) owed.push(() => link.write([frames.pubrec(id)]))
    } else if (cmd === 'pubrel') {
      assert.ok(inFlight.has(id), `a PUBREL for ${id}, which is not in flight`)
      complete(id, frames.pubcomp(id))
    } else if (cmd !== 'connack') {
      assert.equal(packet.granted.length, asked.get(id))
      asked.delete(id)
    }
  }

  const onData = frames.splitter(clientGets)
  link.attach({ onData, onDrain() {}, onEnd: () => events.push('end'), onClose: () => events.push('close') })
  const properties = [property.receiveMaximum(receiveMaximum), property.maximumPacketSize(packetMaximum)]
  link.write([frames.connect({ version: 5, id: 'd', properties })])
  while (broker.unsent.length > 0) broker.step()

  function brokerSends(id) {
    const qos = outcome === 'overloaded' ? 2 : random.below(3)
    const size = outcome === 'overloaded' ? MOST_WAITING / 4 : random.pick([0, 5, 115 + random.below(10), 300])
    const message = [`t/${id}`, Buffer.alloc(size)]
    const packet = frames.publish(...message, { qos, id })
    note('the broker sends', packet.subarray(0, 20))
    if (outcome === 'overloaded') broker.unsent.push(packet)
    else broker.send(strict || !random.oneIn(4) ? packet : mutate(random, packet))
    if (qos > 0) unsettled.add(id)
    if (frames.publish(...message, { version: 5, qos, id }).length <= packetMaximum)
      delivered.expected[qos].push(`t/${id} ${size}`)
  }

  function clientPublishes() {
    const packet = publish(random, 5, { delivery: false })
    const { topic, qos, retain, payload } = referenceRead(packet, 5)
    note('the client sends', packet)
    published.sent.push([topic, qos, retain, payload])
    link.write([packet])
  }

  function clientAsks(id) {
    const filters = random.list(1, 4, () => random.pick(FILTERS))
    const options = random.below(3) | (random.below(4) << 2) | (random.below(3) << 4)
    const request = random.oneIn(3) ? frames.unsubscribe : frames.subscribe
    asked.set(id, filters.length)
    link.write([request(filters, { version: 5, id, qos: options })])
  }

  function advance() {
    const canRead = broker.unsent.length > 0 && !broker.paused && !broker.closed
    if (canRead && (owed.length === 0 || !random.oneIn(8))) broker.step()
    else if (owed.length > 0) owed.shift()()
    else return false
    return true
  }

  for (let id = 1; id <= (outcome === 'overloaded' ? 8 : 30); id++) {
    if (outcome === 'overloaded') brokerSends(id)
    else {
      random.pick([brokerSends, brokerSends, clientPublishes, clientAsks])(id)
      for (let steps = random.below(10); steps > 0; steps--) advance()
      await null
    }
  }
  do {
    while (advance());
    await turn()
  } while (advance())

  if (strict) {
    assert.deepEqual(delivered.arrived, delivered.expected)
    assert.deepEqual(published.arrived, published.sent)
    assert.deepEqual([[...unsettled], [...inFlight], [...asked], broker.paused, events], [[], [], [], false, []])
  }
  link.write([frames.disconnect()])
  await turn()
  assert.deepEqual(events, ['end', 'close'])
  return outcome
}
