import assert from 'node:assert/strict'
import { decodePacket } from '../../../../src/chain/packet.ts'
import { readConnect, rewriteConnect } from '../../../../src/wire/connect.ts'
import { readAck, readConnack, readControlType, readNotice, readPing } from '../../../../src/wire/control.ts'
import { frameOf } from '../../../../src/wire/framer.ts'
import { packetName, WireError } from '../../../../src/wire/protocol.ts'
import {
  encodeFilterAnswer,
  readFilterAnswer,
  readFilterRequest,
  rewriteFilterRequest,
} from '../../../../src/wire/subscribe.ts'
import { referenceRead } from '../reference.ts'
import { unlessRefused } from './mutate.ts'
import { control, embedded, mutant, word } from './packets.ts'

const willOf = (will) => will && { topic: will.topic, payload: will.payload, qos: will.qos, retain: will.retain }
const identityOf = ({ id, username, password, will }) => ({ id, username, password, will: willOf(will) })

// Each reader gives what it read, under mqtt-packet's names.

function connect(frame, _type, _version, random) {
  const read = readConnect(frame)
  const username = random.pick([read.username, undefined, word(random)])
  const fields = {
    id: random.pick([read.id, word(random)]),
    username,
    password: username === undefined ? undefined : random.pick([read.password, undefined, random.bytes(3)]),
    will: read.will && random.pick([{ ...read.will, properties: read.will.properties.bytes }, undefined]),
  }
  const again = unlessRefused(WireError, () => readConnect(frameOf(rewriteConnect(read, fields))))
  assert.deepEqual(again && identityOf(again), identityOf(fields), 'a rewritten CONNECT reads back')
  const { id, ...identity } = identityOf(read)
  return { clientId: id, ...identity, keepalive: read.keepAlive, clean: read.cleanStart, protocolVersion: read.version }
}

function request(frame, type, version) {
  const read = readFilterRequest(frame, version, 100)
  const again = unlessRefused(WireError, () =>
    readFilterRequest(frameOf(rewriteFilterRequest(read, read.filters)), version, 100),
  )
  assert.deepEqual(again, read, 'a rewritten request reads back')
  return {
    messageId: read.id,
    [type === 8 ? 'subscriptions' : 'unsubscriptions']: read.filters.map(({ text }) => text),
  }
}

function answer(frame, _type, version) {
  const read = readFilterAnswer(frame, version)
  const again = unlessRefused(WireError, () => readFilterAnswer(frameOf(encodeFilterAnswer(read, version)), version))
  assert.deepEqual(again, read, 'a rewritten answer reads back')
  return { messageId: read.id, granted: read.codes.length > 0 ? [...read.codes] : undefined }
}

function connack(frame, _type, version) {
  const { sessionPresent, code } = readConnack(frame, version)
  return { sessionPresent, reasonCode: code }
}

function ack(frame, type, version) {
  const { id, code } = readAck(frame, type, version)
  return { messageId: id, reasonCode: code }
}

const notice = (frame, type, version) => ({ reasonCode: readNotice(frame, type, version).code })
const ping = (frame) => readPing(frame) ?? {}

const READERS = {
  connect,
  connack,
  puback: ack,
  pubrec: ack,
  pubrel: ack,
  pubcomp: ack,
  subscribe: request,
  suback: answer,
  unsubscribe: request,
  unsuback: answer,
  pingreq: ping,
  pingresp: ping,
  disconnect: notice,
  auth: notice,
}
const FROM_BROKER = ['connack', 'suback', 'unsuback', 'pingresp']

/** Every packet but PUBLISH. */
export function fuzzControl(random, note) {
  const version = random.pick([3, 4, 5, 5])
  const packet = mutant(random, control(random, version))
  note(`version ${version}`, packet)
  const frame = embedded(random, packet)
  const name = packetName(packet[0] >> 4)
  const ours = unlessRefused(WireError, () => {
    const type = readControlType(frame, version, FROM_BROKER.includes(name) ? 'down' : 'up')
    return READERS[name](frame, type, version, random)
  })
  if (!ours) return 'refused'
  // What `onPacket` and the tap would be shown.
  assert.equal(decodePacket(packet, version).password, undefined)
  const theirs = referenceRead(packet, version)
  if (!theirs) return 'accepted'
  const normal = {
    ...theirs,
    will: willOf(theirs.will),
    reasonCode: theirs.reasonCode ?? theirs.returnCode ?? 0,
    subscriptions: theirs.subscriptions?.map(({ topic }) => topic),
  }
  assert.deepEqual(ours, Object.fromEntries(Object.keys(ours).map((key) => [key, normal[key]])))
  return 'accepted'
}
