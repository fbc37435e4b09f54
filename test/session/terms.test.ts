import { expect, test } from 'vitest'
import { decode } from '../support/endpoint.ts'
import * as f from '../support/frames.ts'
import { memoryProxy, settle } from '../support/memory-session.ts'

const version = 5
const reference = f.bytes([0x1c], f.str('broker-2:1883'))
const prefixed = {
  authConnect(client) {
    client.upstream.prefix = 'tenants/acme/'
  },
}

async function handshake(hook, properties, answer) {
  const parts = memoryProxy(hook).accept()
  parts.device.send(f.connect({ id: 'a', version, properties }))
  await settle()
  parts.broker.send(f.connack({ version, ...answer }))
  return parts
}

test.for([0, 0x9c])('a Server Reference is taken out of a CONNACK with the code %i', async (code) => {
  const { device } = await handshake({}, [], { code, properties: [f.property.user('k', 'v'), reference] })
  expect(device.written).toEqual([f.connack({ version, code, properties: [f.property.user('k', 'v')] })])
})

test('and out of a DISCONNECT', async () => {
  const { device, broker } = await memoryProxy().open({ version })
  broker.send(f.frame(0xe0, [0x9d, reference.length], reference))
  expect(device.written).toEqual([f.frame(0xe0, [0x9d, 0])])
})

test('behind a prefix, the broker is told of room for it, and the device gets nothing larger than it takes', async () => {
  const { device, broker } = await handshake(prefixed, [f.property.maximumPacketSize(128)])
  const delivery = (prefix, size) => {
    const properties = [f.property.responseTopic(`${prefix}r`)]
    return f.publish(`${prefix}t`, 'x'.repeat(size - 10), { version, properties })
  }
  const atBroker = decode(broker.take()[0], version).properties.maximumPacketSize
  expect(atBroker).toBeGreaterThanOrEqual(delivery('tenants/acme/', 128).length)
  device.take()
  broker.send(delivery('tenants/acme/', 129), delivery('tenants/acme/', 128))
  expect(device.take()).toEqual([delivery('', 128)])
  device.send(f.publish('t', '', { version, qos: 1 }))
  const reason = f.property.reason('x'.repeat(122))
  broker.send(f.frame(0x40, [0, 1, 0x10, reason.length], reason))
  expect(device.take()).toEqual([f.frame(0x40, [0, 1, 0x10, 0])])
})

test('behind a prefix, a publish of the size that the CONNACK announces reaches the broker', async () => {
  const { device, broker } = await handshake(prefixed, [], { properties: [f.property.maximumPacketSize(150)] })
  const size = decode(device.take()[0], version).properties.maximumPacketSize
  const packet = f.publish('t', 'x'.repeat(size - 10), { version, properties: [f.property.responseTopic('r')] })
  broker.take()
  device.send(packet)
  expect([packet.length, broker.written.length, broker.written[0].length <= 150]).toEqual([size, 1, true])
})
