import { expect, test } from 'vitest'
import { TopicReader } from '../../src/wire/topic-name.ts'

const read = (reader, topic) => reader.read(Buffer.from(`..${topic}..`), 2, 2 + Buffer.byteLength(topic))

test('two streams each get the topic that came, whatever either repeated before', () => {
  const long = 'x'.repeat(256)
  for (const topics of [
    ['a/1', 'a/2', 'é1'],
    [`${long}1`, `${long}2`, long],
  ]) {
    // Every order of five reads, each by one of two readers and of one of three topics.
    for (let order = 0; order < 6 ** 5; order++) {
      const readers = [new TopicReader(), new TopicReader()]
      const steps = Array.from(order.toString(6).padStart(5, '0'), Number)
      const got = steps.map((step) => read(readers[step % 2], topics[step >> 1]))
      expect(got).toEqual(steps.map((step) => topics[step >> 1]))
    }
  }
})

test('a wildcard is refused in the place of a topic that repeats', () => {
  const reader = new TopicReader()
  for (let count = 0; count < 3; count++) read(reader, 'a/b')
  expect(() => read(reader, 'a/#')).toThrow('wildcard')
})
