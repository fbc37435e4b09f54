import { expect, test } from 'vitest'
import { connectDevice, scriptedBroker } from '../support/endpoint.ts'
import { publish } from '../support/frames.ts'
import { needs, run } from '../support/programs.ts'
import { connectThrough, metric, runningCommand, testProxy } from '../support/proxy.ts'

const admin = { url: 'http://127.0.0.1:0' }

const HOOK = `
import { deny } from 'mproxy'
export default {
  authConnect(client) { client.tenant = 'acme' },
  async authPublish(client, { topic }) {
    if (topic === 'fault') throw Object.assign(new Error('registry down'), { request: { password: 'hunter2' } })
    return deny('not yours', { rule: 'r1', shadow: topic === 'shadow' })
  },
}
`

const guarded = async () =>
  runningCommand({ broker: { url: (await scriptedBroker()).url }, hooks: ['./guard.mjs'] }, { 'guard.mjs': HOOK })

test('refusals and faults are logged and counted, without a secret or a raw control character', async () => {
  const proxy = await guarded()
  const device = await connectDevice(proxy, { id: 'a\x1b[2J\u009b', username: 'u', password: 'hunter2' })
  for (const topic of ['t', 'shadow', 'fault']) await device.publish(topic, 'x', { qos: 1 })
  await expect.poll(() => proxy.lines('denied')).toHaveLength(2)
  const who = { clientId: 'a\x1b[2J\u009b', username: 'u', tenant: 'acme' }
  expect(proxy.lines('denied')[0]).toMatchObject({
    ...who,
    action: 'publish',
    topic: 't',
    by: 'guard',
    rule: 'r1',
    reason: 'not yours',
  })
  expect(proxy.lines('would deny')).toMatchObject([{ topic: 'shadow', shadow: true }])
  expect(proxy.lines('hook fault')).toMatchObject([
    { ...who, hook: 'guard', phase: 'authPublish', error: 'registry down' },
  ])
  for (const hidden of ['hunter2', '\x1b', '\u009b']) expect(proxy.stdout).not.toContain(hidden)
  const series = {
    'mproxy_denied_total{action="publish",by="guard"}': 2,
    'mproxy_shadow_denied_total{action="publish",by="guard"}': 1,
    'mproxy_hook_faults_total{hook="guard",phase="authPublish"}': 1,
    'mproxy_hook_duration_seconds_count{hook="guard",phase="authPublish"}': 3,
    'mproxy_hook_duration_seconds_bucket{hook="guard",phase="authPublish",le="+Inf"}': 3,
  }
  for (const [name, value] of Object.entries(series)) expect([name, await metric(proxy, name)]).toEqual([name, value])
})

test('a flood of refusals is folded into counts that add up, and hides no other client’s', async () => {
  const proxy = await guarded()
  const [flooder, other] = [await connectDevice(proxy, { id: 'flooder' }), await connectDevice(proxy, { id: 'other' })]
  flooder.send(...Array(5000).fill(publish('t')))
  await flooder.sync()
  await other.publish('t', 'x', { qos: 1 })
  await expect.poll(() => proxy.lines('denied').reduce((sum, { count = 1 }) => sum + count, 0)).toBe(5001)
  expect(proxy.lines('denied').length).toBeLessThan(500)
  expect(proxy.lines('denied').filter(({ clientId }) => clientId === 'other')).toHaveLength(1)
})

test('connections, packets and bytes are counted by direction', async () => {
  const { proxy, device, broker } = await connectThrough([], { config: { admin } })
  await device.publish('a', 'x', { qos: 1 })
  const size = ({ packets }) => packets.reduce((sum, { raw }) => sum + raw.length, 0)
  const series = {
    mproxy_connections: 1,
    'mproxy_packets_total{direction="up",type="publish"}': 1,
    'mproxy_packets_total{direction="down",type="publish"}': 0,
    'mproxy_packets_total{direction="down",type="puback"}': 1,
    'mproxy_bytes_total{direction="up"}': size(broker),
    'mproxy_bytes_total{direction="down"}': size(device),
  }
  for (const [name, value] of Object.entries(series)) expect([name, await metric(proxy, name)]).toEqual([name, value])
  device.socket.end()
  await expect.poll(() => metric(proxy, 'mproxy_connections')).toBe(0)
  expect(await metric(proxy, 'mproxy_connections_total')).toBe(1)
  expect(await metric(proxy, 'mproxy_process_resident_memory_bytes')).toBeGreaterThan(0)
})

needs('promtool')('promtool accepts the metrics, and all begin with mproxy_', async () => {
  const { proxy, device } = await connectThrough(
    { name: 'a "b"\n', authPublish: async () => false },
    { config: { admin } },
  )
  await device.publish('a', 'x', { qos: 1 })
  const input = await (await fetch(`${proxy.admin.url}/metrics`)).text()
  expect(await run('promtool', ['check', 'metrics'], { input })).toMatchObject({ status: 0, stderr: '' })
  expect(input.split('\n').filter((line) => !/^(#|mproxy_|$)/.test(line))).toEqual([])
})

test('the probes take only GET and HEAD, and an admin port in use is a config error', async () => {
  const proxy = await testProxy({ admin })
  const status = async (method) => (await fetch(`${proxy.admin.url}/healthz?x`, { method })).status
  expect([await status('GET'), await status('HEAD'), await status('POST')]).toEqual([200, 200, 405])
  await expect(testProxy({ admin: proxy.admin })).rejects.toMatchObject({
    code: 'MPROXY_CONFIG',
    message: /already in use/,
  })
})
