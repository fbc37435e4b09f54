import { expect, test } from 'vitest'
import { decodePacket } from '../../src/chain/packet.ts'
import * as frames from '../support/frames.ts'

const filters = Array.from({ length: 5000 }, (_, index) => `a/${index}`)

test.each([4, 5])('thousands of filters decode as a few do, in version %i', (version) => {
  const decode = (make, list) => decodePacket(make(list, { version, qos: 1, id: 7 }), version)
  const one = decode(frames.subscribe, ['a/0'])
  const subscriptions = filters.map((topic) => ({ ...one.subscriptions[0], topic }))
  expect(decode(frames.subscribe, filters)).toEqual({ ...one, subscriptions })
  expect(decode(frames.unsubscribe, filters)).toEqual({ messageId: 7, unsubscriptions: filters })
})

test.for([
  [1, (properties) => frames.connect({ version: 5, id: 'lamp', properties }), { clientId: 'lamp' }],
  [1, (properties) => frames.subscribe(['a'], { version: 5, properties }), { subscriptions: [{ topic: 'a' }] }],
  [1, (properties) => frames.auth(0x19, ...properties), { reasonCode: 0x19 }],
  [17, (properties) => frames.publish('a', 'x', { version: 5, qos: 1, properties }), { payload: Buffer.from('x') }],
])('properties that are too long are left out, and the rest is there (%#)', ([most, make, rest]) => {
  const decode = (count) => decodePacket(make(Array(count).fill(frames.property.user('k', 'v'.repeat(60_000)))), 5)
  expect(decode(most)).toMatchObject({ ...rest, properties: { userProperties: {} } })
  expect(decode(most + 1)).toMatchObject(rest)
  expect(decode(most + 1).properties).toBeUndefined()
})
