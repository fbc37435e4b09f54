import assert from 'node:assert/strict'
import { connack, property } from '../../../support/frames.ts'
import { memorySession, settle } from '../../../support/memory-session.ts'
import { referenceRead } from '../reference.ts'
import { connect, control, mutant, publish } from './packets.ts'

const PREFIX = 't/'

const lookingHook = {
  authConnect(client) {
    client.upstream.prefix = PREFIX
  },
  authPublish: (_, message) => !JSON.stringify(message).includes('日本'),
  authSubscribe: (_, { filter }) => !filter.includes('日本'),
  authUnsubscribe: (_, { filter }) => !filter.includes('日本'),
  onPacket: (_, packet) => JSON.stringify(packet),
}

function namesIn({ topic, will, properties, subscriptions = [], unsubscriptions = [] }) {
  const filters = [...subscriptions.map((each) => each.topic), ...unsubscriptions]
  const inner = filters.map((filter) => filter.replace(/^\$share\/[^/]+\/|^\$queue\//, ''))
  return [topic, will?.topic, properties?.responseTopic, will?.properties?.responseTopic, ...inner].filter(Boolean)
}

/** Whatever a device sends, no fault comes of it, and the broker gets no name that is refused or outside the prefix. */
export async function fuzzStream(random, note) {
  const version = random.pick([3, 4, 5, 5])
  const { session, device, broker, events } = memorySession(lookingHook)
  const send = (valid) => {
    const packet = random.oneIn(6) ? mutant(random, valid) : valid
    note('the device sends', packet)
    for (const piece of random.cut(packet)) device.send(piece)
  }
  send(connect(random, version))
  await settle()
  if (broker.listener) broker.send(connack({ version: session.version, properties: [property.aliasMaximum(300)] }))
  for (let count = 0; count < 12 && !session.closed; count++)
    send(random.oneIn(4) ? control(random, version) : publish(random, version, { delivery: false }))
  device.destroy()
  broker.destroy()
  await settle()
  for (const name of broker.written.flatMap((packet) => namesIn(referenceRead(packet, session.version) ?? {}))) {
    assert.ok(name.startsWith(PREFIX) && !name.includes('日本'), `the broker got ${JSON.stringify(name)}`)
  }
  assert.ifError(events.find(([name]) => name === 'fault')?.[1])
  const [, { cause, error }] = events.find(([name]) => name === 'ended')
  assert.ifError(error)
  assert.equal(events.at(-1)[0], 'released')
  return cause
}
