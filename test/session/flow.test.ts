import { describe, expect, test } from 'vitest'
import {
  connack,
  connect,
  pingreq,
  pingresp,
  property,
  puback,
  pubcomp,
  publish,
  pubrec,
  pubrel,
  suback,
  subscribe,
} from '../support/frames.ts'
import { gate } from '../support/gate.ts'
import { memorySession, openSession, settle } from '../support/memory-session.ts'

const KILOBYTE = publish('a', Buffer.alloc(1000))
const refuseAll = { authPublish: () => false }
const endings = ({ events }) => events.filter(([name]) => name === 'ended').map(([, { cause }]) => cause)

/** Sends as a socket would, until the link is paused. Returns how many packets that took. */
function sendUntilPaused(link, packet, most = 1000) {
  let sent = 0
  for (; !link.paused && sent < most; sent++) link.send(typeof packet === 'function' ? packet(sent) : packet)
  expect(link.paused).toBe(true)
  return sent
}

describe('backpressure', () => {
  test.each([
    ['device', 'broker'],
    ['broker', 'device'],
  ])('the %s is not read while the %s lags, and nothing is lost', async (from, to) => {
    const { [from]: sender, [to]: receiver } = await openSession()
    receiver.lagging = true
    const sent = sendUntilPaused(sender, KILOBYTE)
    expect([receiver.written.length, receiver.paused]).toEqual([1, false])
    receiver.drain()
    expect([receiver.written.length, sender.paused]).toEqual([sent, false])
  })

  test.each([
    ['authPublish', 'device', 'broker'],
    ['authDeliver', 'broker', 'device'],
    ['onPublish', 'device', 'broker'],
    ['onDeliver', 'broker', 'device'],
  ])('a slow %s stops the reading of the %s', async (phase, from, to) => {
    const slow = gate()
    const { [from]: sender, [to]: receiver, clock } = await openSession({ [phase]: () => slow.opened })
    const sent = sendUntilPaused(sender, KILOBYTE)
    slow.open()
    await clock.advance()
    expect([receiver.written.length, sender.paused]).toEqual([sent, false])
  })

  test('a dribble of single bytes is bounded as well', async () => {
    const { device } = await openSession({ authPublish: () => gate().opened })
    device.send(KILOBYTE)
    expect(sendUntilPaused(device, Buffer.from([0x30]))).toBeLessThan(300)
  })

  test('what comes before the CONNACK is held within a bound', async () => {
    const { device, broker } = memorySession()
    device.send(connect())
    const sent = sendUntilPaused(device, KILOBYTE)
    await settle()
    expect(broker.take()).toEqual([connect()])
    broker.send(connack())
    expect([broker.written.length, device.paused]).toEqual([sent, false])
  })

  test('a device that does not read our refusals is not read either', async () => {
    const { device } = await openSession(refuseAll)
    device.lagging = true
    const sent = sendUntilPaused(device, publish('a', '', { qos: 1 }), 20_000)
    device.drain()
    expect([device.written.length, device.paused]).toEqual([sent, false])
  })

  test('publishes that the broker never acknowledges are bounded, with the messages kept for onPublish', async () => {
    const { device, broker } = await openSession({ onPublish() {} })
    const sent = sendUntilPaused(device, (count) => publish('a', Buffer.alloc(2 ** 20), { qos: 1, id: count + 1 }), 40)
    broker.send(puback(1), puback(2))
    expect([broker.written.length, device.paused]).toEqual([sent, false])
  })

  test('so are subscriptions that it never answers', async () => {
    const { device, broker } = await openSession()
    sendUntilPaused(device, subscribe(['a']), 2000)
    const forwarded = broker.take().length
    broker.send(...Array(forwarded).fill(suback([0])))
    expect([forwarded, device.paused]).toEqual([1024, false])
  })

  test('a read of quick async decisions leaves in one write', async () => {
    const { device, broker, clock, session } = await openSession({ authPublish: async () => {} })
    const before = session.broker.outbox.writes
    device.send(...Array(50).fill(KILOBYTE))
    await clock.advance()
    expect([broker.written.length, session.broker.outbox.writes - before]).toEqual([50, 1])
  })

  test('what passed is written while a later packet waits for its hook', async () => {
    const { device, broker, clock } = await openSession({
      authPublish: (_, { topic }) => topic === 'a' || gate().opened,
    })
    device.send(publish('a'), publish('slow'))
    await clock.advance()
    expect(broker.written).toEqual([publish('a')])
  })
})

describe('a stalled session', () => {
  test('ends after twice its keep-alive, unless the device is heard from', async () => {
    const parts = await openSession([], { keepAlive: 10 })
    parts.device.lagging = true
    parts.broker.send(KILOBYTE)
    await parts.clock.advance(19_000)
    parts.device.send(pingreq)
    await parts.clock.advance(19_000)
    expect(endings(parts)).toEqual([])
    await parts.clock.advance(3000)
    expect(endings(parts)).toEqual(['timeout'])
  })

  test('without a keep-alive ends once the other side has hung up', async () => {
    const parts = await openSession([], { keepAlive: 0 })
    parts.device.lagging = true
    parts.broker.send(KILOBYTE)
    await parts.clock.advance(100_000)
    expect(endings(parts)).toEqual([])
    parts.broker.hangUp()
    await parts.clock.advance(2000)
    expect(endings(parts)).toEqual(['timeout'])
  })
})

describe('keep-alive', () => {
  /** The longest silence that the broker meets in 20 s, while the device sends this every 2 s. */
  async function longestSilence({ device, broker, clock }, packet) {
    let [heardAt, longest] = [0, 0]
    for (let turn = 1; turn <= 200; turn++) {
      await clock.advance(100)
      if (turn % 20 === 0 && !device.paused) device.send(packet(turn))
      for (const written of broker.take()) {
        heardAt = clock.time
        if (written.equals(pingreq)) broker.send(pingresp)
      }
      longest = Math.max(longest, clock.time - heardAt)
    }
    return longest
  }

  test.each([
    ['is refused', refuseAll, () => KILOBYTE],
    ['waits for a hook', { authPublish: () => gate().opened }, () => publish('a', Buffer.alloc(70_000))],
    ['waits for memory', [], (turn) => KILOBYTE.subarray(0, turn === 20 ? 100 : 0)],
    ['is not whole yet', [], (turn) => KILOBYTE.subarray(turn / 20 - 1, turn / 20)],
  ])(
    'the broker is kept alive for a device whose traffic %s, and the device sees nothing of that',
    async (_, hook, packet) => {
      const parts = await openSession(hook, { keepAlive: 2, timeout: 60_000 })
      expect(await longestSilence(parts, packet)).toBeLessThan(3000)
      expect(parts.device.written).toEqual([])
    },
  )

  test('the broker’s own keep-alive counts', async () => {
    const answer = connack({ version: 5, properties: [property.serverKeepAlive(2)] })
    const parts = await openSession(refuseAll, { version: 5, keepAlive: 600, answer })
    expect(await longestSilence(parts, () => publish('a', '', { version: 5 }))).toBeLessThan(3000)
  })

  test('a device that has gone silent is not kept alive, and its own pings are all answered', async () => {
    const { device, broker, clock } = await openSession(refuseAll, { keepAlive: 2 })
    device.send(KILOBYTE)
    await clock.advance(60_000)
    device.send(pingreq)
    expect(broker.take()).toEqual([pingreq, pingreq])
    broker.send(pingresp, pingresp)
    expect([device.written, clock.timers.size]).toEqual([[pingresp], 0])
  })

  test('no ping is added where the broker hears the device anyway', async () => {
    const { device, broker, clock } = await openSession({ authPublish: async () => {} }, { keepAlive: 2 })
    for (let turn = 0; turn < 30; turn++) {
      device.send(KILOBYTE)
      await clock.advance(130 * (turn % 5))
    }
    await clock.advance(5000)
    expect(broker.written).toEqual(Array(30).fill(KILOBYTE))
  })
})

describe('a drain', () => {
  test('waits for each exchange in flight, in both directions', async () => {
    const parts = await openSession()
    const { session, device, broker } = parts
    device.send(publish('a', '', { qos: 2 }), subscribe(['a']))
    broker.send(publish('a', '', { qos: 1 }))
    session.drain(false)
    for (const [link, packet] of [
      [broker, pubrec(1)],
      [device, puback(1)],
      [broker, suback([0])],
      [device, pubrel(1)],
      [broker, pubcomp(1)],
    ]) {
      expect(endings(parts)).toEqual([])
      link.send(packet)
    }
    expect([endings(parts), device.written.at(-1)]).toEqual([['shutdown'], pubcomp(1)])
  })

  test('gets a busy session to rest, by leaving new publishes unacknowledged', async () => {
    const parts = await openSession()
    const { session, device, broker, clock } = parts
    device.send(publish('a', '', { qos: 1, id: 1 }))
    session.drain(false)
    await clock.advance(1500)
    device.send(publish('a', '', { qos: 1, id: 2 }))
    broker.send(puback(1))
    expect([endings(parts), broker.written.length, device.written]).toEqual([['shutdown'], 1, [puback(1)]])
  })

  test('does not wait for ever', async () => {
    const parts = await openSession()
    parts.broker.send(publish('a', '', { qos: 1 }))
    parts.session.drain(false)
    await parts.clock.advance(3000)
    expect([endings(parts), parts.clock.timers.size]).toEqual([['shutdown'], 0])
  })
})

test('the broker is not dialed for a device that gave up during authConnect', async () => {
  const slow = gate()
  const parts = memorySession({ authConnect: () => slow.opened })
  parts.device.send(connect({ id: 'a' }))
  parts.device.hangUp()
  slow.open()
  await parts.clock.advance()
  expect([endings(parts), parts.broker.listener]).toEqual([['lost'], undefined])
})
