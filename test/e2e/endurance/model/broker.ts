import assert from 'node:assert/strict'
import * as frames from '../../../support/frames.ts'
import { ALIASES, Peer } from './peer.ts'
import { allows, edited } from './plan.ts'

const { property } = frames

export class Broker extends Peer {
  sentPrefix = this.setup.prefix
  refusalCode = 0
  greeted = false
  accepted = false
  holdsWill = false

  get ready() {
    return this.accepted
  }

  wireTopic(message) {
    const { random, sentPrefix } = this
    message.outside = sentPrefix !== '' && random.oneIn(8)
    if (!message.outside) return sentPrefix + message.topic
    return random.pick([`other/${message.topic}`, sentPrefix, sentPrefix.slice(0, -1), `${sentPrefix}$SYS/a`])
  }

  act() {
    this.publish()
  }

  disconnect() {
    if (this.version < 5) return
    this.queue(frames.disconnect(0x8e))
    this.stop('a DISCONNECT')
  }

  #connack() {
    const { version, setup } = this
    const code = setup.brokerRefuses ? (version === 5 ? 0x87 : 5) : 0
    const sessionPresent = setup.sessionPresent && code === 0
    this.queue(frames.connack({ version, code, sessionPresent, properties: [property.aliasMaximum(ALIASES)] }))
    this.accepted = code === 0
    if (!this.accepted) this.stop('a refusing CONNACK')
  }

  on_connect({ will: got }) {
    assert.ok(!this.greeted && allows(this.setup.connect), 'a CONNECT that was refused, or a second one')
    this.greeted = true
    const { will } = this.other
    this.holdsWill = will !== undefined && allows(will.plan)
    const wanted = this.holdsWill && edited(will, will.plan)
    assert.deepEqual(
      got ? [got.topic, got.payload.toString(), got.retain] : false,
      wanted && [this.sentPrefix + wanted.topic, wanted.text, wanted.retain],
      'the will',
    )
    const challenge = () => this.queueThrough(frames.auth(0x18, property.authMethod('m')))
    this.answers.push(this.setup.exchange ? challenge : () => this.#connack())
  }

  on_auth(_, bytes) {
    this.nextIs(bytes)
    const success = () => this.queueThrough(frames.auth(0, property.authMethod('m')))
    this.answers.push(this.accepted ? success : () => this.#connack())
  }

  next(fits) {
    const owed = super.next(fits)
    assert.ok(owed.bytes || (this.accepted && allows(this.setup.session)), 'a packet of a client that is not accepted')
    return owed
  }

  #request(action, id, filters) {
    const request = this.next((owed) => owed.action === action && owed.id === id)
    assert.deepEqual(
      filters,
      request.passed.map(({ leaving }) => leaving),
    )
    this.answers.push(() => {
      request.answered = true
      for (const item of request.passed)
        item.code = this.random.pick(action === 'subscribe' ? [0, 1, 1, 0x80] : [0, 0x11])
      const codes = request.passed.map(({ code }) => code)
      this.queue((action === 'subscribe' ? frames.suback : frames.unsuback)(codes, { version: this.version, id }))
    })
  }

  on_subscribe({ messageId, subscriptions }) {
    this.#request(
      'subscribe',
      messageId,
      subscriptions.map(({ topic }) => topic),
    )
  }

  on_unsubscribe({ messageId, unsubscriptions }) {
    if (messageId !== 65_535) return this.#request('unsubscribe', messageId, unsubscriptions)
    // mproxy's own, of a shared subscription that a resumed session may still hold.
    const subject = this.world.subjects[Number(/f(\d+)/.exec(unsubscriptions[0])[1])]
    assert.ok(this.setup.sessionPresent && subject.lead && !allows(subject.subscribe), 'an UNSUBSCRIBE for no reason')
    this.answers.push(() => this.queue(frames.unsuback([0], { version: this.version, id: messageId })))
  }

  on_pingreq() {
    this.answers.push(() => this.queue(frames.pingresp))
  }

  on_disconnect(_, bytes) {
    this.dismissed = true
    const mayDiscard = this.holdsWill && (this.world.discardsWill || !this.world.opened)
    if (!mayDiscard || this.other.owed[0]?.bytes?.equals(bytes)) this.nextIs(bytes)
  }
}
