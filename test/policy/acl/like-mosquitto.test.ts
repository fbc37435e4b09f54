import { join } from 'node:path'
import fc from 'fast-check'
import { expect } from 'vitest'
import { connectDevice } from '../../support/endpoint.ts'
import { startMosquitto } from '../../support/mosquitto.ts'
import { needs } from '../../support/programs.ts'
import { testProxy } from '../../support/proxy.ts'
import { filterOf, SEEDED } from './model.ts'

const CLIENTS = [
  { id: 'one', username: 'ann' },
  { id: 'two', username: 'ann' },
  { id: 'a', username: 'bob b' },
  { id: 'three' },
  { id: 'x+', username: 'ann' },
  { id: 'four', username: '#' },
]
const LEVELS = ['a', 'one', 'ann', 'x-two', 'bob b']
const TOPICS = [
  ...['a', 'ann', 'a/a/a', 'a/one/ann', '/a', 'a/', '$own/a', '$SYS/a', '$SYS/broker/connection/a/state'],
  ...LEVELS.flatMap((first) => LEVELS.map((second) => `${first}/${second}`)),
]
const FILTERS = ['#', '$own/#', '$SYS/a', '$SYS/broker/connection/#']

const access = fc.constantFrom('', 'read ', 'write ', 'readwrite ', 'readwrite ', 'deny ')
const line = (keyword, levels) =>
  fc
    .tuple(access, fc.oneof(filterOf(levels, 3), filterOf(levels, 2), fc.constantFrom('#', '+/+', '$own/#', '$SYS/#')))
    .map(([access, filter]) => `${keyword} ${access || (filter.includes(' ') ? 'read ' : '')}${filter}`)
const aclFile = fc.array(
  fc.oneof(
    { weight: 1, arbitrary: fc.constantFrom('user ann', 'user bob b', 'user #', 'user nobody', '# comment', '') },
    { weight: 2, arbitrary: line('topic', [...LEVELS, '', '%c']) },
    { weight: 2, arbitrary: line('pattern', ['a', '%c', '%u', 'x-%c']) },
  ),
  { minLength: 12, maxLength: 24 },
)

/** Every client subscribes to everything, and publishes to every topic. Gives who got what from whom. */
async function deliveries(target) {
  const devices = await Promise.all(CLIENTS.map((client) => connectDevice(target, client)))
  const codes = await Promise.all(devices.map((device) => device.subscribe(FILTERS)))
  for (const [index, device] of devices.entries()) for (const topic of TOPICS) device.publish(topic, CLIENTS[index].id)
  // After one round trip each the broker has all publishes, and after a second each client has its deliveries.
  for (let round = 0; round < 2; round++) await Promise.all(devices.map((device) => device.sync()))
  const got = devices.flatMap(({ packets }, index) =>
    packets
      .filter(({ cmd }) => cmd === 'publish')
      .map(({ topic, text }) => `${text} → ${topic} → ${CLIENTS[index].id}`),
  )
  for (const { socket } of devices) socket.destroy()
  return { codes, got: got.sort() }
}

needs('mosquitto')(
  'on generated ACL files, the same messages reach the same clients as with Mosquitto',
  { timeout: 120_000 },
  async () => {
    const open = await startMosquitto()
    const counts = new Set()
    for (const lines of fc.sample(aclFile, { ...SEEDED, numRuns: 25 })) {
      const text = `${lines.join('\n')}\n`
      const real = await startMosquitto({
        settings: ['allow_anonymous true', 'acl_file a.acl'],
        files: { 'a.acl': text },
      })
      const proxy = await testProxy({ broker: { url: open.url }, acl: { file: join(real.folder, 'a.acl') } })
      const [expected, actual] = await Promise.all([deliveries(real), deliveries(proxy)])
      expect(actual, text).toEqual(expected)
      counts.add(expected.got.length)
      real.running.child.kill()
      await proxy.close()
    }
    expect(counts.size).toBeGreaterThan(10)
  },
)
