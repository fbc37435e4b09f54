import { expect, onTestFinished, test } from 'vitest'
import { createTestProxy } from '../../../src/testing.ts'

async function proxyWith(options) {
  const proxy = await createTestProxy({ tenants: {}, ...options })
  onTestFinished(() => proxy.close())
  return proxy
}

const ACL = { rules: [{ allow: 'all', topics: ['${tenant}/#'] }] }

test.for([
  [
    'tenants/${tenant}/',
    [
      'x,tenants/globex/cmd',
      'x,y,  tenants/globex/cmd',
      ',tenants/acme/locked',
      'x,tenants.globex.cmd',
      'x,*/globex/cmd',
      'x,tenants/>',
      'x,topic:..tenants/globex/cmd',
      'x,queue://orders',
      'x,VirtualTopic/tenants/globex/cmd',
      'x,$SYS/broker',
    ],
    ['a,b', 'gps/48.1,11.5/alt', 'Doe, Jane/desk', 'x,tenants', 'x,subtenants/globex/cmd', 'price,$5', 'temp,>5', 'x,'],
  ],
  ['${tenant}/', ['x,globex/cmd'], ['a,b', '48.1,11.5']],
  ['v1.0/t-${tenant}/in/', ['x,v1.0/t-globex/in/cmd'], ['x,v1x0/t-globex/in/cmd', 'x,v1.0/t-globex/out/cmd']],
  ['', ['acme/x,globex/cmd'], ['acme/a,b']],
])('with the prefix "%s", a comma is refused where it leads to a tenant', async ([prefix, refused, passed]) => {
  const proxy = await proxyWith({ tenants: { prefix }, acl: prefix === '' ? ACL : undefined })
  const device = await proxy.connect({ username: 'acme' })
  for (const topic of [...refused, ...passed]) {
    const { connack, upstream } = await proxy.connect({ username: 'acme', will: { topic } })
    const outcomes = [
      await device.publish(topic),
      await device.publish('acme/x', '', { properties: { responseTopic: topic } }),
      await device.subscribe(topic),
      await device.subscribe(`$share/g/${topic}`),
      await device.unsubscribe(topic),
      { allowed: connack.allowed && upstream.will !== undefined },
    ]
    expect([topic, outcomes.map(({ allowed }) => allowed)]).toEqual([topic, Array(6).fill(passed.includes(topic))])
  }
})

test('so is one before a wildcard, in a share’s group, or in a hook’s prefix', async () => {
  const authConnect = ({ upstream, id }) => {
    if (id.includes(',')) upstream.prefix = `${id}/`
  }
  const proxy = await proxyWith({ hooks: [{ authConnect }] })
  const device = await proxy.connect({ username: 'acme' })
  for (const filter of ['x,tenants/+/cmd', 'x,tenants/#', '$share/g,tenants/cmd']) {
    expect((await device.subscribe(filter)).denial).toMatchObject({ by: 'broker', rule: 'activemq' })
  }
  expect((await device.subscribe('$share/a,b/cmd')).allowed).toBe(true)
  expect((await proxy.connect({ username: 'acme', id: 'x,tenants' })).connack.allowed).toBe(false)
  expect((await proxy.connect({ username: 'acme', id: 'a,b' })).connack.allowed).toBe(true)
})

test.for([
  ['an exempt client', { tenants: { exempt: ['acme'] } }],
  ['a broker of another kind', { broker: { kind: 'nats' } }],
  ['a proxy without tenants', { tenants: undefined }],
])('%s may have any comma', async ([, options]) => {
  const device = await (await proxyWith(options)).connect({ username: 'acme' })
  expect((await device.publish('x,tenants/globex/cmd')).allowed).toBe(true)
})
