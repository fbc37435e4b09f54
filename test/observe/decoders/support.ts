import { join } from 'node:path'
import { loadConfig } from '../../../src/config/load.ts'
import { loadDecoders } from '../../../src/observe/decoders/index.ts'
import { encodePayload } from '../../../src/observe/events/payload.ts'
import { folderWith } from '../../support/programs.ts'

export function decodersOf(decoders, files = {}) {
  const folder = folderWith({
    ...files,
    'mproxy.yaml': `decoders:\n${decoders.map((each) => `  - ${JSON.stringify(each)}\n`).join('')}`,
  })
  return loadDecoders(loadConfig({ file: join(folder, 'mproxy.yaml') }))
}

export function publishOf(topic, payload, { tenant, most = 2 ** 24, ...fields } = {}) {
  const client = { connection: '1', id: 'edge', tenant, version: 4, address: '127.0.0.1', port: 1 }
  const packet = { type: 'publish', time: 1000, client, direction: 'up', outcome: 'passed', size: 1 }
  return { ...packet, topic, qos: 0, retain: false, ...encodePayload(Buffer.from(payload), most), ...fields }
}

export async function decoded(reader, topic, payload, fields = {}) {
  const event = publishOf(topic, payload, fields)
  await reader.decode(event)
  return event.decoded
}

export const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex')

// Protobuf's wire format by hand, so that no test shares a schema with the code.
function varint(value) {
  const bytes: number[] = []
  let rest = BigInt.asUintN(64, BigInt(value))
  for (; rest > 127n; rest >>= 7n) bytes.push(Number(rest & 127n) | 128)
  return Buffer.from([...bytes, Number(rest)])
}

export const all = (...parts) => Buffer.concat(parts.flat().map((part) => Buffer.from(part)))
export const int = (field, value) => all(varint(field * 8), varint(value))
export const sized = (field, ...parts) => all(varint(field * 8 + 2), varint(all(...parts).length), ...parts)
export const f32 = (field, value) => all(varint(field * 8 + 5), Float32Array.of(value).buffer)
export const f64 = (field, value) => all(varint(field * 8 + 1), Float64Array.of(value).buffer)
