// What a record holds. A message is copied as it lies. The rarer events are JSON, made by the code that makes the tap's, which
// leaves credentials out.
import type { PassedPublish } from '../../session/context.ts'
import { Cursor } from '../../wire/cursor.ts'
import { copyBytes } from '../../wire/outlet.ts'
import { Properties } from '../../wire/properties.ts'
import { PUBLISH, type QoS, type Version } from '../../wire/protocol.ts'
import type { PublishView } from '../../wire/publish.ts'
import { encodePayload } from '../events/payload.ts'
import type { EventClient, PublishEvent } from '../events/types.ts'
import { propertiesOf } from '../tap/packet-fields.ts'

/** The first byte of a record. */
const Form = { json: 0, up: 1, down: 2 }
// The rest of a message's: these, then both topics, and then the packet from behind its topic.
const At = { flags: 1, isChanged: 2, size: 3, payloadSize: 7, topicLength: 11, brokerTopicLength: 13, topic: 15 }

/** Each stands in a record as the control character of its index, which JSON never holds. Longer ones come first. */
const PHRASES = [
  '{"type":"connect","direction":"up","outcome":"',
  '{"type":"connack","direction":"down","outcome":"',
  '{"type":"subscribe","direction":"up","outcome":"',
  '{"type":"suback","direction":"down","outcome":"',
  '{"type":"disconnect","direction":"up","outcome":"',
  '{"type":"publish","direction":"',
  '{"type":"closed","cause":"',
  'client","reason":"the client disconnected"}',
  'lost","reason":"the connection was lost"}',
  'passed","size":',
  'changed","size":',
  'dropped","size":',
  ',"clientId":"',
  '","cleanStart":true,"keepAlive":',
  '","cleanStart":false,"keepAlive":',
  ',"hasPassword":true',
  ',"hasPassword":false',
  ',"code":0,"sessionPresent":false',
  ',"packetId":',
  ',"filters":[{"filter":"',
  ',"codes":[',
  '","qos":',
  ',"denials":[{"action":"',
  '","reason":"',
  '{"connection":"',
  '","id":"',
  '","username":"',
  '","version":',
  ',"address":"',
  '","port":',
]
const PHRASE = new RegExp(PHRASES.map((phrase) => phrase.replace(/[[{}]/g, '\\$&')).join('|'), 'g')
const CODES = new Map(PHRASES.map((phrase, index) => [phrase, String.fromCharCode(index)]))
const CODE = /[^ -\uffff]/g

/** Returns the length, or undefined if it does not fit. */
export function writeJson(scratch: Buffer, value: object): number | undefined {
  const text = JSON.stringify(value).replace(PHRASE, (phrase) => CODES.get(phrase) as string)
  if (Buffer.byteLength(text) >= scratch.length) return undefined
  scratch[0] = Form.json
  return 1 + scratch.write(text, 1)
}

export const holdsJson = (record: Buffer): boolean => record[0] === Form.json

export const readJson = <Value>(record: Buffer): Value =>
  JSON.parse(record.toString('utf8', 1).replace(CODE, (code) => PHRASES[code.charCodeAt(0)] as string))

/** A call out of JavaScript costs more than a loop over this many bytes. */
const SHORT_COPY = 192

function copy(source: Buffer, start: number, end: number, target: Buffer, offset: number): number {
  if (end - start > SHORT_COPY) return copyBytes(source, start, end, target, offset)
  for (let from = start, to = offset; from < end; ) target[to++] = source[from++] as number
  return offset + end - start
}

/** Returns where it ends. One of the two topics is mostly the packet's own, whose bytes are at hand. */
function writeTopic(scratch: Buffer, at: number, topic: string, view: PublishView): number {
  if (topic === view.topic) return copy(view.buffer, view.body + 2, view.topicEnd, scratch, at)
  return at + scratch.write(topic, at)
}

/** For a publish in which nothing but the topic was changed. Returns the length, or undefined if it does not fit. */
export function writeMessage(scratch: Buffer, passed: PassedPublish, maxPayload: number): number | undefined {
  const { view, edited, deviceTopic, brokerTopic } = passed
  const isUp = passed.direction === 'up'
  // One byte more tells whether the cut falls within a character.
  const end = Math.min(view.end, view.payloadStart + (maxPayload > 0 ? maxPayload + 1 : 0))
  const mostForTopics = 3 * (deviceTopic.length + brokerTopic.length)
  if (At.topic + mostForTopics + end - view.topicEnd > scratch.length) return undefined
  const between = writeTopic(scratch, At.topic, deviceTopic, view)
  const behind = brokerTopic === deviceTopic ? between : writeTopic(scratch, between, brokerTopic, view)
  scratch[0] = isUp ? Form.up : Form.down
  scratch[At.flags] = view.flags
  scratch[At.isChanged] = edited ? 1 : 0
  scratch.writeUInt32LE(edited && !isUp ? edited.length : view.size, At.size)
  scratch.writeUInt32LE(view.end - view.payloadStart, At.payloadSize)
  scratch.writeUInt16LE(between - At.topic, At.topicLength)
  scratch.writeUInt16LE(behind - between, At.brokerTopicLength)
  return copy(view.buffer, view.topicEnd, end, scratch, behind)
}

function readProperties(cursor: Cursor, version: Version): Properties {
  return version === 5 ? Properties.read(cursor, PUBLISH) : Properties.none
}

export function readMessage(record: Buffer, time: number, client: EventClient, maxPayload: number): PublishEvent {
  const flags = record[At.flags] as number
  const isChanged = record[At.isChanged] === 1
  const cursor = new Cursor(record, At.topic, record.length)
  const nextText = (lengthAt: number) => record.toString('utf8', cursor.skip(record.readUInt16LE(lengthAt)), cursor.at)
  const topic = nextText(At.topicLength)
  const brokerTopic = nextText(At.brokerTopicLength) || undefined
  const qos = ((flags >> 1) & 3) as QoS
  const packetId = qos > 0 ? cursor.u16() : undefined
  const properties = propertiesOf(readProperties(cursor, client.version))
  const payload = encodePayload(record.subarray(cursor.at), maxPayload)
  const payloadSize = record.readUInt32LE(At.payloadSize)
  if (payloadSize > maxPayload) payload.payloadSize = payloadSize
  return {
    type: 'publish',
    time,
    direction: record[0] === Form.up ? 'up' : 'down',
    outcome: isChanged ? 'changed' : 'passed',
    size: record.readUInt32LE(At.size),
    topic,
    qos,
    retain: (flags & 1) !== 0,
    ...payload,
    properties,
    packetId,
    dup: (flags & 8) !== 0 || undefined,
    broker: isChanged || brokerTopic ? { topic: brokerTopic } : undefined,
    client,
  }
}
