import { expect, test } from 'vitest'
import { needs } from '../../support/programs.ts'
import { proxyWith, topicsOf } from '../auth/rig.ts'
import { accessList, someone } from './support.ts'

const rules = [
  { allow: 'subscribe', topics: ['users/${username}/#', 'sites/${attributes.sites[*]}/state', '$SYS/load'] },
  { allow: 'subscribe', topics: 'ops/alarms', when: { username: 'root' } },
  { allow: 'subscribe', topics: 'slow/a', qos: 0 },
  { allow: 'publish', topics: 'out/a' },
  { deny: 'subscribe', topics: 'users/+/keys/#' },
]
const ann = someone({ username: 'ann', attributes: { sites: ['a/b', 'north', 'south'] } })

test.for([
  ['#', true],
  ['users/+/x', true],
  ['sites/south/#', true],
  ['+/+/state', true],
  ['$SYS/#', true],
  ['users/bob/#', false],
  ['sites/east/#', false],
  ['ops/#', false],
  ['out/#', false],
  ['slow/#', false],
  ['users/+/keys/#', false],
  ['$share/g/#', false],
  ['$share/g/sites/#', false],
])('with subscriptions: filter, %s is granted: %s; without it, never', ([filter, allowed]) => {
  expect(accessList({ rules, subscriptions: 'filter' }).decide(ann, 'subscribe', filter, 1).allowed).toBe(allowed)
  expect(accessList({ rules }).decide(ann, 'subscribe', filter, 1).allowed).toBe(false)
})

test('a grant need only overlap too, unless a deny before it covers the filter', () => {
  const grants = [
    { permission: 'deny', action: 'all', topics: ['a/x/#'] },
    { permission: 'allow', action: 'subscribe', topics: ['a/+/1'] },
    { permission: 'deny', action: 'all' },
  ]
  const list = accessList({ subscriptions: 'filter' })
  const decide = (filter) => list.decide(someone({ grants }), 'subscribe', filter)
  expect(decide('#')).toMatchObject({ allowed: true, rule: 'grants[1]' })
  expect(['a/x/#', 'b/#'].map((filter) => decide(filter).allowed)).toEqual([false, false])
})

needs('mosquitto')('# shows a user just what they may read, retained messages included', async () => {
  const all = [...rules, { allow: 'publish', topics: '#' }]
  const { connect } = await proxyWith({ acl: { rules: all, subscriptions: 'filter' } })
  const explorer = await connect({ username: 'ann' })
  const send = (topic, retain = false) => explorer.client.publishAsync(topic, 'x', { qos: 1, retain })
  for (const topic of ['users/bob/old', 'users/ann/old']) await send(topic, true)
  await explorer.client.subscribeAsync('#', { qos: 1 })
  for (const topic of ['users/bob/a', 'users/ann/keys/1', 'users/ann/a']) await send(topic)
  await expect.poll(() => topicsOf(explorer)).toEqual(['users/ann/old', 'users/ann/a'])
})
