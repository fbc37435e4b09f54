import fc from 'fast-check'
import { expect, test } from 'vitest'
import { DeliveryDecoder } from '../../src/transport/delivery-decoder.ts'
import { TopicEscape } from '../../src/wire/topic-escape.ts'
import * as frames from '../support/frames.ts'

function decoderFor(version) {
  const codec = new TopicEscape('.')
  return Object.assign(new DeliveryDecoder((...range) => codec.decode(...range)), { isV5: version === 5 })
}

const dotted = fc.stringMatching(/^[a./]{1,70}$/)
const message = fc.record({
  topic: dotted,
  responseTopic: fc.option(dotted),
  qos: fc.constantFrom(0, 1, 2),
  repeats: fc.nat(60),
})

test('however the stream is cut, topics and response topics are decoded, and nothing else changes', () => {
  const cuts = fc.array(fc.nat(90), { maxLength: 60 })
  const property = fc.property(fc.constantFrom(4, 5), fc.array(message), cuts, (version, messages, sizes) => {
    const stream = (spell) =>
      frames.bytes(
        ...messages.flatMap(({ topic, responseTopic, qos, repeats }) => {
          const properties = [frames.property.user('%2E', '%2E')]
          if (responseTopic) properties.unshift(frames.property.responseTopic(spell(responseTopic)))
          return [frames.publish(spell(topic), '%2E'.repeat(repeats), { version, qos, properties }), frames.pingresp]
        }),
      )
    const decoder = decoderFor(version)
    const sent = stream((text) => text.replaceAll('.', '%2E'))
    let at = 0
    const chunks = [...sizes, sent.length].map((size) => {
      at += size
      return decoder.push(sent.subarray(at - size, at))
    })
    expect(Buffer.concat(chunks).equals(stream((text) => text))).toBe(true)
  })
  fc.assert(property, { seed: 1, numRuns: 300 })
})

test('a payload is passed on as it arrives', () => {
  const payload = Buffer.alloc(100_000)
  const first = decoderFor(4).push(frames.publish('a%2Eb', payload).subarray(0, 100))
  expect(first).toEqual(frames.publish('a.b', payload).subarray(0, 98))
})

test.each([
  ['a topic longer than its packet', [0x30, 3, 0, 9, 0x25]],
  ['properties longer than their packet', [0x30, 7, 0, 3, 0x25, 0x32, 0x45, 9, 1]],
  ['a length of five bytes', [0x30, 0x80, 0x80, 0x80, 0x80, 1]],
  ['an empty PUBLISH', [0x30, 0]],
])('%s passes as it is, for the session to refuse', (_, bytes) => {
  expect([...decoderFor(5).push(Buffer.from(bytes))]).toEqual(bytes)
})
