// The CPU time of the costliest payloads that each decoder still takes, with their JSON. After `npm run build`:
//   node bench/decoders.mjs
import { readFileSync } from 'node:fs'
import { gzipSync } from 'node:zlib'
import { decodeCbor } from '../dist/src/observe/decoders/cbor.js'
import { unpack } from '../dist/src/observe/decoders/gzip.js'
import { decodeMsgpack } from '../dist/src/observe/decoders/msgpack.js'
import { decodeSparkplug } from '../dist/src/observe/decoders/sparkplug.js'
import { decodeJson } from '../dist/src/observe/decoders/text.js'
import { MOST_BYTES, MOST_FIELDS, MOST_VALUES } from '../dist/src/observe/decoders/values.js'

const MOST_MS = 50
const hex = (text) => Buffer.from(text, 'hex')
const list = (head, count, item) =>
  Buffer.concat([
    hex(head + count.toString(16).padStart(4, '0')),
    ...Array.from({ length: count }, (_, at) => item(at)),
  ])
const key = (head, at) => Buffer.concat([hex(head), Buffer.from(at.toString(36).padStart(4, '_')), hex('01')])
const [ALL, HALF] = [MOST_VALUES - 1, MOST_VALUES / 2 - 1]

const CASES = [
  ['CBOR, empty maps', decodeCbor, list('99', ALL, () => hex('a0'))],
  ['CBOR, byte strings', decodeCbor, list('99', ALL, () => hex('4101'))],
  ['CBOR, keys', decodeCbor, list('b9', HALF, (at) => key('64', at))],
  ['CBOR, tags', decodeCbor, list('99', MOST_VALUES / 5 - 1, () => hex('c601'))],
  ['MessagePack, byte strings', decodeMsgpack, list('dc', ALL, () => hex('c40101'))],
  ['MessagePack, keys', decodeMsgpack, list('de', HALF, (at) => key('a4', at))],
  ['JSON, keys', decodeJson, Buffer.from(`{${Array.from({ length: 13_000 }, (_, at) => `"k${at}":1`)}}`)],
  ['JSON, long integers', decodeJson, Buffer.from(`[${Array(ALL).fill('12345678901234567890')}]`)],
  ['Sparkplug, empty metrics', decodeSparkplug, hex('1200'.repeat(MOST_FIELDS))],
  ['Sparkplug, a birth', decodeSparkplug, hex('12110a046e616d6510071801200965cdccaa41'.repeat(MOST_FIELDS / 6))],
  ['gzip, a bomb', unpack, gzipSync(Buffer.alloc(64 * MOST_BYTES))],
  ['gzip, empty members', unpack, Buffer.concat(Array(50_000).fill(gzipSync('')))],
]

/** Of this thread alone, as Linux counts it. */
const cpuMs = () => Number.parseInt(readFileSync('/proc/thread-self/schedstat', 'utf8'), 10) / 1e6

function milliseconds(decode, bytes) {
  const began = cpuMs()
  let outcome = 'decoded'
  try {
    JSON.stringify(decode(bytes))
  } catch (error) {
    outcome = error.message
  }
  return [cpuMs() - began, outcome]
}

console.log('| payload | first time, ms | again, ms | outcome |\n| --- | --- | --- | --- |')
for (const [name, decode, bytes] of CASES) {
  const [[first, outcome], , [again]] = [1, 2, 3].map(() => milliseconds(decode, bytes))
  console.log(`| ${name} | ${first.toFixed(0)} | ${again.toFixed(0)} | ${outcome} |`)
  if (first > MOST_MS) process.exitCode = 1
}
