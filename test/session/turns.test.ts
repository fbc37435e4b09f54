import { expect, test } from 'vitest'
import { TURN_MS } from '../../src/runtime/turns.ts'
import * as f from '../support/frames.ts'
import { memoryProxy } from '../support/memory-session.ts'

const COUNT = 2000
const filters = Array.from({ length: COUNT }, (_, index) => `f/${index}`)

test.for([
  ['publishes', filters.map((topic) => f.publish(topic)), () => undefined],
  ['publishes through an async hook', filters.map((topic) => f.publish(topic)), () => Promise.resolve()],
  ['the filters of one SUBSCRIBE', [f.subscribe(filters)], () => undefined],
  ['those filters through an async hook', [f.subscribe(filters)], () => Promise.resolve()],
])('%s take turns with other connections, and all pass in order', async ([, packets, answer]) => {
  let [sinceOthersRan, longest] = [0, 0]
  const ask = () => {
    proxy.clock.time += TURN_MS / 100
    longest = Math.max(longest, ++sinceOthersRan)
    return answer()
  }
  const proxy = memoryProxy({ authPublish: ask, authSubscribe: ask })
  const { device, broker, clock } = await proxy.open()
  const soon = clock.soon.bind(clock)
  clock.soon = (callback) =>
    soon(() => {
      sinceOthersRan = 0
      callback()
    })
  device.send(...packets, f.pingreq)
  await clock.advance(1000)
  expect(broker.written).toEqual([...packets, f.pingreq])
  expect(longest).toBeLessThan(200)
})
