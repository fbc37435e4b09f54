import fc from 'fast-check'
import { expect, test } from 'vitest'
import { jsonPieces } from '../../src/web/data/payload-forms.ts'
import { MOST_SAMPLES, withSample } from '../../src/web/data/rates.ts'
import { MOST_WEIGHT } from '../../src/web/data/recent.ts'
import { MOST_GROUPS, RefusalGroups } from '../../src/web/data/refusal-groups.ts'
import { MOST_NODES, TopicTree, topicOf } from '../../src/web/data/topic-tree.ts'
import { MOST_ROWS, TrafficLog } from '../../src/web/data/traffic-log.ts'

const publish = (topic, more) => ({
  type: 'publish',
  direction: 'up',
  outcome: 'passed',
  client: { id: 'a' },
  topic,
  ...more,
})

test('the traffic keeps the newest rows, and fewer of large ones', () => {
  const log = new TrafficLog()
  for (let index = 1; index <= MOST_ROWS + 10; index++) log.take(publish(`t${index}`), 100)
  expect(log.rows()).toHaveLength(MOST_ROWS)
  expect(log.rows().at(-1).event.topic).toBe('t11')
  for (let index = 0; index < 10; index++) log.take(publish('large'), MOST_WEIGHT / 4)
  expect(log.rows()).toHaveLength(4)
})

test('a refusal that keeps coming outlasts a stream of others', () => {
  const refusals = new RefusalGroups()
  const refuse = (topic) => refusals.take(publish(topic, { denials: [{ action: 'publish', topic, by: 'acl' }] }), 100)
  for (let index = 0; index < 1000; index++) for (const topic of ['steady', `once/${index}`]) refuse(topic)
  expect(refusals.groups()).toHaveLength(MOST_GROUPS)
  expect(refusals.groups().at(-1)).toMatchObject({ count: 1000, denial: { topic: 'steady' } })
  expect(refusals.forgotten).toBe(1001 - MOST_GROUPS)
})

test('a full tree counts what it leaves out, and still updates what it has', () => {
  const tree = new TopicTree()
  for (let index = 0; index < MOST_NODES + 100; index++) tree.take(publish(`t${index}`), 100)
  tree.take(publish('t0', { payload: 'new' }), 100)
  expect(tree.rows().length).toBeLessThanOrEqual(MOST_NODES)
  expect(tree.rows().length + tree.leftOut).toBe(MOST_NODES + 100)
  expect(tree.rows()[0].last.payload).toBe('new')

  const heavy = new TopicTree()
  for (let index = 0; index < 10; index++) heavy.take(publish(`t${index}`), MOST_WEIGHT * 0.3)
  expect([heavy.root.topics, heavy.leftOut]).toEqual([3, 7])
})

test.each(['a', '/', '/a//b/', '__proto__/constructor', 'x/'.repeat(5000)])(
  'the tree holds topic %# exactly',
  (topic) => {
    const tree = new TopicTree()
    tree.take(publish(topic), 100)
    expect(tree.rows().length).toBeLessThanOrEqual(16)
    expect(topicOf(tree.rows().at(-1))).toBe(topic)
  },
)

test('rates are differences, with a gap where the proxy restarted or did not answer', () => {
  const both = (up) => ({ up, down: 0 })
  const stats = (time, up) => ({
    time,
    connections: 1,
    connectionsTotal: 1,
    messages: both(up),
    bytes: both(up),
    denied: 0,
    shadowDenied: 0,
  })
  expect(withSample([], stats(1000, 10), stats(3000, 50))).toMatchObject([{ time: 3, messagesUp: 20 }])
  expect(withSample([], stats(1000, 10), stats(3000, 5))).toEqual([{ time: 3 }])
  expect(withSample([], undefined, stats(3000, 5))).toEqual([{ time: 3 }])
  expect(withSample([{ time: 1 }, { time: 9 }], stats(9000, 1), stats(3000, 2))).toEqual([{ time: 1 }, { time: 3 }])
  const full = Array.from({ length: MOST_SAMPLES }, (_, time) => ({ time }))
  expect(withSample(full, undefined, stats(1e9, 0))).toHaveLength(MOST_SAMPLES)
})

test('JSON is indented as JSON.stringify would', () => {
  const agrees = (value) => {
    const pieces = jsonPieces(JSON.stringify(value, null, '\t'))
    expect(pieces.map(({ text }) => text).join('')).toBe(JSON.stringify(value, null, 2))
  }
  fc.assert(fc.property(fc.jsonValue({ maxDepth: 5 }), agrees), { seed: 1, numRuns: 200 })
  expect(jsonPieces('{"cut":')).toBeUndefined()
})
