import assert from 'node:assert/strict'
import { rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { threadId } from 'node:worker_threads'
import { gzipSync } from 'node:zlib'
import { ConfigError } from '../../../../src/config/problem.ts'
import { openRecording } from '../../../../src/tools/recording/reader.ts'
import { nameProblem } from '../../../../src/topics/validity.ts'
import { mutate } from './mutate.ts'
import { topic, word } from './packets.ts'

const ODD_VALUES = [
  null,
  true,
  -1,
  0,
  1.5,
  3,
  65_536,
  1e300,
  '',
  '#',
  '\0',
  '\ud800',
  '\x1b[2J',
  'header',
  [],
  [[]],
  {},
  { toString: 1 },
]
const HEADER = {
  type: 'header',
  format: 'mproxy-recording',
  version: 1,
  time: 1,
  mproxy: '1',
  filter: {},
  attributes: ['a'],
}

function event(random) {
  const client = {
    connection: '1',
    id: word(random),
    version: 5,
    address: '127.0.0.1',
    port: 1,
    attributes: { a: [1] },
  }
  const packet = { time: 2, client, direction: 'up', outcome: 'passed', size: 9 }
  const properties = { userProperties: [['a', word(random)]], correlationData: 'AAAA' }
  const message = { topic: topic(random), qos: 1, retain: false, payload: 'aGk=', encoding: 'base64', properties }
  const filters = [{ filter: 'a/+', qos: 1 }]
  const denials = [{ action: 'publish', by: 'acl', reason: 'no', code: 'not-authorized' }]
  return random.pick([
    { type: 'publish', ...packet, ...message, packetId: 1, broker: { topic: 't/a' } },
    { type: 'publish', ...packet, ...message, outcome: 'dropped', denials },
    { type: 'connect', ...packet, clientId: 'c', cleanStart: true, keepAlive: 9, hasPassword: false, will: message },
    { type: 'subscribe', ...packet, packetId: 1, filters },
    { type: 'suback', ...packet, packetId: 1, codes: [0] },
    { type: 'present', time: 2, client, connectedAt: 1, cleanStart: true, keepAlive: 0, subscriptions: filters },
    { type: 'closed', time: 2, client, cause: 'client', reason: 'left' },
    { type: 'gap', time: 2, missed: 3, cause: 'slow' },
  ])
}

/** A copy with one value, at any depth, replaced or removed. */
function withOddValue(random, value) {
  const keys = typeof value === 'object' && value !== null ? Object.keys(value) : []
  if (keys.length === 0 || random.oneIn(12)) return random.oneIn(8) ? undefined : random.pick(ODD_VALUES)
  const key = random.pick(keys)
  return Object.assign(structuredClone(value), { [key]: withOddValue(random, value[key]) })
}

async function readAll(bytes) {
  const file = join(tmpdir(), `mproxy-fuzz-${process.pid}-${threadId}`)
  writeFileSync(file, bytes, { flag: 'wx' })
  try {
    const events = []
    for await (const each of await openRecording(file, { stderr: { write() {} }, progress: false })) events.push(each)
    return events
  } finally {
    rmSync(file)
  }
}

export async function fuzzRecording(random, note) {
  const events = random.list(0, 5, () => event(random))
  const lines = [HEADER, ...events, { type: 'end', time: 3, reason: 'done' }]
  const damage = random.pick(['none', 'cut', 'value', 'value', 'text', 'stored'])
  const odd = damage === 'value' ? random.below(lines.length) : -1
  const ending = random.pick(['\n', '\r\n'])
  const texts = lines.map((line, index) => JSON.stringify(index === odd ? withOddValue(random, line) : line))
  let stored = Buffer.from(texts.join(ending) + ending)
  if (damage === 'text') stored = mutate(random, stored)
  if (damage === 'cut') stored = stored.subarray(0, texts[0].length + random.below(stored.length - texts[0].length))
  else if (random.oneIn(5)) stored = Buffer.from(`\ufeff${stored}`, 'utf16le')
  if (random.oneIn(4)) stored = gzipSync(stored)
  if (damage === 'stored') stored = mutate(random, stored)
  note(`damage: ${damage}`, stored)
  let read: Awaited<ReturnType<typeof readAll>>
  try {
    read = await readAll(stored)
  } catch (error) {
    if (!(error instanceof ConfigError) || damage === 'none' || damage === 'cut') throw error
    assert.doesNotMatch(error.message, /\p{Cc}/u)
    return 'refused'
  }
  if (damage === 'none' || damage === 'cut')
    assert.deepEqual(read, damage === 'cut' ? events.slice(0, read.length) : events)
  for (const { type, topic: name } of read) if (type === 'publish' && name) assert.equal(nameProblem(name), undefined)
  return 'accepted'
}
