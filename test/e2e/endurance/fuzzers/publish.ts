import assert from 'node:assert/strict'
import { nameProblem } from '../../../../src/topics/validity.ts'
import { frameOf } from '../../../../src/wire/framer.ts'
import { decodeMessageProperties, encodeMessageProperties } from '../../../../src/wire/message-properties.ts'
import { Outlet } from '../../../../src/wire/outlet.ts'
import { WireError } from '../../../../src/wire/protocol.ts'
import { editedSize, PublishView, writePublish } from '../../../../src/wire/publish.ts'
import { TopicReader, topicBytes } from '../../../../src/wire/topic-name.ts'
import { referenceRead } from '../reference.ts'
import { unlessRefused } from './mutate.ts'
import { embedded, messageProperties, mutant, publish, topic } from './packets.ts'

const fieldsOf = ({ topic, qos, retain, dup, id, payload }) => ({ topic, qos, retain, dup, id, payload })

// mqtt-packet loses an empty value whose name comes again, so empty values are left out on both sides.
function comparable({ userProperties = {}, topicAlias: _, ...others } = {}) {
  const users = Object.entries(userProperties).map(([name, values]) => [name, [values].flat().filter(Boolean)])
  return { ...others, users }
}

function checkAgreement(view, packet, version) {
  const theirs = referenceRead(packet, version)
  if (!theirs) return
  assert.deepEqual(fieldsOf(view), fieldsOf({ ...theirs, id: theirs.messageId ?? 0 }))
  assert.equal(view.properties.get('topicAlias'), theirs.properties?.topicAlias)
  assert.deepEqual(comparable(decodeMessageProperties(view.properties)), comparable(theirs.properties))
}

function checkRewrite(random, view, version) {
  const name = topic(random)
  const edit = {
    topic: topicBytes(name),
    retain: random.oneIn(2),
    properties: version === 5 && random.oneIn(2) ? Buffer.concat(messageProperties(random)) : undefined,
    payload: random.oneIn(2) ? random.bytes(random.below(200)) : undefined,
  }
  const outlet = new Outlet()
  writePublish(outlet, view, edit)
  const written = Buffer.concat(outlet.take())
  assert.equal(written.length, editedSize(view, edit))
  const again = new PublishView(frameOf(written), version, new TopicReader())
  const wanted = { ...fieldsOf(view), topic: name, retain: edit.retain, payload: edit.payload ?? view.payload }
  assert.deepEqual(fieldsOf(again), wanted)
  assert.deepEqual(again.properties.bytes, edit.properties ?? view.properties.bytes)
  checkAgreement(again, written, version)
}

/** A hook that only looks at the properties must not change what they say, nor cause a fault. */
function checkLooking({ properties }) {
  const decoded = decodeMessageProperties(properties)
  const encoded = encodeMessageProperties(properties, decoded, Object.keys(decoded))
  const pairs = (all) =>
    [...all].map(([{ name }, value]) => [name, name === 'payloadFormatIndicator' ? !!value : value])
  assert.deepEqual(pairs(properties.constructor.of(encoded, 3)), pairs(properties))
}

export function fuzzPublish(random, note) {
  const version = random.pick([3, 4, 5, 5])
  const valid = publish(random, version)
  const packet = mutant(random, valid)
  note(`version ${version}, after`, valid)
  note('comes', packet)
  // One reader for both, since it remembers the last topic.
  const topics = new TopicReader()
  checkAgreement(new PublishView(frameOf(valid), version, topics), valid, version)
  const view = unlessRefused(WireError, () => new PublishView(embedded(random, packet), version, topics))
  if (!view) return 'refused'
  assert.equal(view.topic && nameProblem(view.topic), view.topic && undefined)
  checkAgreement(view, packet, version)
  checkLooking(view)
  checkRewrite(random, view, version)
  return 'accepted'
}
