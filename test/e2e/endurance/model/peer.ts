import assert from 'node:assert/strict'
import * as frames from '../../../support/frames.ts'
import { referenceRead } from '../reference.ts'
import { allows, drawPlan, edited } from './plan.ts'

const { property } = frames
const TOPICS = ['a', 'a/b', 'a/c', 'ü/ß', 'long/'.repeat(30)]
const MALFORMED = [
  [0x00, 0],
  [0x36, 3, 0, 1, 97],
  [0x30, 3, 0, 1, 35],
  [0x40, 2, 0, 0],
  [0x30, 255, 255, 255, 255],
]
export const ALIASES = 3

/** What a device and a broker have in common: a correct MQTT peer, which checks each packet that it gets. */
export class Peer {
  /** What the other peer has to get of this one's packets, in order, and has not yet. */
  owed = []
  /** It sends nothing new. */
  stopped = false
  /** It has been told that the connection is over. */
  dismissed = false
  unsent = Buffer.alloc(0)
  /** Its answers, which it sends in order when it gets round to it. */
  answers = []
  /** Its publishes that await a PUBACK, and a PUBREC. */
  awaiting = { 1: [], 2: [] }
  /** By packet id, what is not complete. */
  open = new Map()
  #closing = false
  copies = []
  #ownAliases = new Map()
  #otherAliases = new Map()

  constructor(world, name, link) {
    Object.assign(this, { world, name, link, random: world.random, setup: world.setup, version: world.setup.version })
  }

  queue(bytes) {
    if (this.stopped) return
    this.world.note(`${this.name} queues`, bytes)
    this.unsent = Buffer.concat([this.unsent, bytes])
  }

  /** Queues a packet that the other is to get as it is. */
  queueThrough(bytes) {
    if (!this.stopped) this.owed.push({ bytes })
    this.queue(bytes)
  }

  /** What it has queued is the last that has to arrive. */
  stop(why) {
    if (this.stopped) return
    this.stopped = true
    this.world.ending(this.name, why)
  }

  hangUp() {
    this.stop('a hang-up')
    this.#closing = true
  }

  breakProtocol() {
    this.queue(Buffer.from(this.random.pick(MALFORMED)))
    this.stop('a malformed packet')
  }

  /** Returns whether anything was sent. */
  transmit(most = Number.POSITIVE_INFINITY) {
    const { link } = this
    if (!link.listener || link.paused) return false
    const chunk = this.unsent.subarray(0, most)
    this.unsent = this.unsent.subarray(chunk.length)
    if (chunk.length > 0) {
      this.world.note(`${this.name} sends ${chunk.length} bytes`)
      link.send(chunk)
    } else if (this.#closing) link.hangUp()
    return chunk.length > 0
  }

  answer(count = this.answers.length) {
    const due = this.answers.splice(0, count)
    for (const send of due) if (!this.stopped) send()
    return due.length > 0
  }

  takeId(subject) {
    let id = 1
    while (this.open.has(id)) id++
    this.open.set(id, subject)
    return id
  }

  drawMessage() {
    const { random, setup, world } = this
    const padding = '.'.repeat(random.oneIn(40) ? random.pick([5000, 40_000]) : random.pick([0, 0, 10, 120]))
    const message = {
      topic: random.pick(TOPICS),
      text: `${world.subjects.length}${padding}`,
      qos: random.below(3),
      retain: random.oneIn(4),
      plan: drawPlan(random, setup.hooks, setup),
      asked: 0,
      observed: 0,
    }
    world.subjects.push(message)
    return message
  }

  publish() {
    if (this.stopped) return
    const { random, version, sentPrefix } = this
    const message = this.drawMessage()
    const { qos, retain } = message
    const topic = this.wireTopic(message)
    message.allowed = allows(message.plan) && !message.outside
    message.dup = qos > 0 && random.oneIn(8)
    message.id = qos > 0 ? this.takeId(message) : undefined
    const properties = []
    let named = topic
    if (version === 5 && random.oneIn(2)) {
      const alias = 1 + random.below(ALIASES)
      if (this.#ownAliases.get(alias) === topic) named = ''
      this.#ownAliases.set(alias, topic)
      properties.push(property.alias(alias))
    }
    if (version === 5 && random.oneIn(4)) {
      message.replyTo = 'reply'
      properties.push(property.user('k', 'v'), property.responseTopic(`${sentPrefix}reply`))
    }
    if (message.allowed) this.owed.push(message)
    this.awaiting[qos]?.push(message)
    const { id, dup } = message
    this.queue(frames.publish(named, message.text, { version, qos, id, retain, dup, properties }))
    if (message.allowed) return
    const isResend = dup && this.setup.sessionPresent
    // Its sender is told of a failure, and sends no PUBREL, so mproxy releases the copy that the receiver may hold.
    if (isResend && qos === 2 && this.refusalCode) this.other.copies.push(id)
    if (!isResend || version === 5) this.wasRefused()
  }

  wasRefused() {}

  /** Returns whether anything had come. */
  read() {
    const written = this.link.take()
    for (const bytes of written) {
      this.world.note(`${this.name} gets`, bytes)
      assert.ok(!this.dismissed, `the ${this.name} got a packet after its last`)
      // mqtt-packet refuses the flags that MQTT 3.1 allows on a CONNECT.
      const packet = referenceRead(bytes[0] === 0x12 ? frames.bytes([0x10], bytes.subarray(1)) : bytes, this.version)
      assert.ok(packet && this[`on_${packet.cmd}`], `the ${this.name} got a packet that it cannot read or use`)
      this[`on_${packet.cmd}`](packet, bytes)
    }
    if (this.link.ended) this.#closing = true
    return written.length > 0
  }

  /** What has to come next. A drain may withhold publishes of QoS 1 and 2, and then all later ones. */
  next(fits) {
    const { owed } = this.other
    while (this.world.draining && owed[0]?.qos > 0 && !fits(owed[0])) {
      owed.shift()
      this.missedOne = true
    }
    assert.ok(owed[0] && fits(owed[0]), `the ${this.name} got a packet that was refused, or is out of order`)
    return owed.shift()
  }

  nextIs(bytes) {
    this.next((owed) => owed.bytes?.equals(bytes))
  }

  on_publish(packet) {
    const text = packet.payload.toString()
    const message = this.next((owed) => owed === this.world.subjects[Number.parseInt(text, 10)])
    assert.ok(!(this.missedOne && message.qos > 0), 'a publish overtook one that was withheld')
    const { topicAlias, contentType, responseTopic } = packet.properties ?? {}
    if (topicAlias && packet.topic) this.#otherAliases.set(topicAlias, packet.topic)
    const topic = packet.topic || this.#otherAliases.get(topicAlias)
    const wanted = edited(message, message.plan)
    const { qos, retain, dup, messageId: id } = packet
    assert.deepEqual(
      { topic, text, retain, contentType, responseTopic, qos, dup, id },
      {
        ...wanted,
        topic: this.sentPrefix + wanted.topic,
        contentType: this.version === 5 ? wanted.contentType : undefined,
        responseTopic: message.replyTo && this.sentPrefix + message.replyTo,
        qos: message.qos,
        dup: message.dup,
        id: message.id,
      },
    )
    message.arrived = true
    if (qos === 0) return
    this.answers.push(() => {
      message.answer = this.version === 5 && this.random.oneIn(8) ? 0x97 : 0
      this.queue((qos === 1 ? frames.puback : frames.pubrec)(id, message.answer || undefined))
    })
  }

  #acknowledged(qos, { messageId, reasonCode = 0 }) {
    const message = this.awaiting[qos].shift()
    // What a drain withheld is never answered, and neither is anything after it.
    assert.equal(messageId, message?.id, `the ${this.name} got an acknowledgement twice, or out of order`)
    assert.equal(reasonCode, message.allowed ? message.answer : this.refusalCode, 'an acknowledgement’s code')
    if (qos === 1 || reasonCode >= 0x80) this.open.delete(messageId)
    else {
      this.answers.push(() => {
        message.released = true
        this.queue(frames.pubrel(messageId))
      })
    }
  }

  on_puback(packet) {
    this.#acknowledged(1, packet)
  }

  on_pubrec(packet) {
    this.#acknowledged(2, packet)
  }

  on_pubrel({ messageId }) {
    if (this.copies[0] === messageId && !this.other.open.get(messageId)?.released) {
      this.copies.shift()
      this.answers.push(() => this.queue(frames.pubcomp(messageId)))
      return
    }
    const message = this.other.open.get(messageId)
    const mayHoldCopy = message?.dup && this.setup.sessionPresent
    assert.ok(message?.released && (message.arrived || mayHoldCopy), 'a PUBREL for a publish that never came')
    assert.ok(!message.completed, 'a second PUBREL')
    message.completed = true
    this.answers.push(() => this.queue(frames.pubcomp(messageId)))
  }

  on_pubcomp({ messageId }) {
    const message = this.open.get(messageId)
    assert.ok(message?.released, 'a PUBCOMP that answers no PUBREL')
    assert.ok(message.completed || !message.allowed, 'a PUBCOMP before the receiver had the PUBREL')
    this.open.delete(messageId)
  }
}
