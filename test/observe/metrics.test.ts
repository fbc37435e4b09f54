import { expect, test } from 'vitest'
import { createTestProxy } from '../../src/testing.ts'
import { connectDevice } from '../support/endpoint.ts'
import { needs, run } from '../support/programs.ts'
import { metric, testProxy } from '../support/proxy.ts'

const admin = { url: 'http://127.0.0.1:0' }
const scrape = async (proxy) => (await fetch(`${proxy.admin.url}/metrics`)).text()

function counting(_, { metrics }) {
  const seen = metrics.counter({ name: 'fleet_publishes_total', help: 'Publishes.', labelNames: ['qos'] })
  const sizes = metrics.histogram({ name: 'fleet_size_bytes', help: 'Sizes.', buckets: [100] })
  metrics.gauge({ name: 'fleet_answer', help: 'An answer.' }).set(42)
  return {
    authPublish(_, { qos, size }) {
      seen.inc({ qos })
      sizes.observe(size)
    },
  }
}

test('a hook’s metrics are served, also where it is listed twice, and each proxy has its own', async () => {
  const [proxy, other] = [
    await testProxy({ admin, hooks: [counting, counting] }),
    await testProxy({ admin, hooks: [counting] }),
  ]
  await (await connectDevice(proxy)).publish('t', '', { qos: 1 })
  expect(await metric(proxy, 'fleet_publishes_total{qos="1"}')).toBe(2)
  expect(await metric(proxy, 'fleet_size_bytes_bucket{le="100"}')).toBe(2)
  expect([await metric(other, 'fleet_answer'), await metric(other, 'fleet_publishes_total{qos="1"}')]).toEqual([
    42,
    undefined,
  ])
})

test('the test kit has them too', async () => {
  const kit = await createTestProxy({ hooks: [counting] })
  await (await kit.connect()).publish('t')
  expect(await kit.metrics()).toContain('fleet_publishes_total{qos="1"} 1')
  await kit.close()
})

test('a metric whose collect fails hides no other, and a name of mproxy’s own stops the start', async () => {
  const making = (options) => (_, context) => {
    context.metrics.gauge({ help: 'A gauge.', ...options })
    return counting(_, context)
  }
  const proxy = await testProxy({
    admin,
    hooks: [making({ name: 'broken', collect: () => Promise.reject(new Error()) })],
  })
  expect(await metric(proxy, 'fleet_answer')).toBe(42)
  await expect(testProxy({ admin, hooks: [making({ name: 'mproxy_connections' })] })).rejects.toThrow(
    /mproxy_connections/,
  )
})

test('tenants beyond tenantMetrics share a label, and one that was only claimed gets none', async () => {
  const hooks = [{ authSession: ({ tenant }) => tenant !== 'claimed' }]
  const proxy = await testProxy({ admin: { ...admin, tenantMetrics: 2 }, tenants: { from: '${username}' }, hooks })
  for (const username of ['claimed', 'a', 'b', 'c', 'd', 'a']) await connectDevice(proxy, { username })
  expect((await scrape(proxy)).match(/^mproxy_tenant_connections.*/gm)).toEqual([
    'mproxy_tenant_connections{tenant="a"} 2',
    'mproxy_tenant_connections{tenant="b"} 1',
    'mproxy_tenant_connections{tenant="(other)"} 2',
  ])
})

needs('promtool')('Prometheus reads a scrape with any text as a tenant', async () => {
  const odd = {
    authConnect(client) {
      client.tenant = 'a"} 1\n\\'
    },
  }
  const proxy = await testProxy({ admin, hooks: [odd, counting] })
  await connectDevice(proxy)
  const input = await scrape(proxy)
  expect(input).toContain('mproxy_tenant_connections{tenant="a\\"} 1\\n\\\\"} 1')
  expect((await run('promtool', ['check', 'metrics'], { input })).stderr).not.toMatch(/error while|tenant|fleet/)
})
