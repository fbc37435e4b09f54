import assert from 'node:assert/strict'
import { CONNACK_CODES } from '../../../support/connack-codes.ts'
import * as frames from '../../../support/frames.ts'
import { ALIASES, Peer } from './peer.ts'
import { allows, drawPlan, editedFilter } from './plan.ts'

const { property } = frames

export class Device extends Peer {
  sentPrefix = ''
  refusalCode = this.version === 5 ? 0x87 : 0
  pings = 0
  connack = undefined
  #granted = []

  connect() {
    const { random, setup, version } = this
    if (random.oneIn(3)) this.will = this.drawMessage()
    const { will } = this
    const properties = [property.aliasMaximum(ALIASES), ...(setup.exchange ? [property.authMethod('m')] : [])]
    const { keepAlive } = setup
    const bytes = frames.connect({
      version,
      id: 'd',
      keepAlive,
      properties,
      will: will && { ...will, payload: will.text },
    })
    // MQTT 3.1 gives the flags of a CONNECT no meaning.
    if (version === 3 && random.oneIn(4)) bytes[0] |= 2
    this.queue(bytes)
    if (will && !allows(will.plan)) this.wasRefused()
  }

  /** A device may send before its CONNACK, unless it is in an AUTH exchange [MQTT-3.1.2-30]. */
  get ready() {
    return !this.setup.exchange || this.connack === 0
  }

  wireTopic({ topic }) {
    return topic
  }

  wasRefused() {
    if (this.setup.denyAction === 'disconnect') this.stop('a refusal')
  }

  act() {
    const action = this.random.weighted({ publish: 12, subscribe: 2, unsubscribe: 2, ping: 1, auth: 1 })
    if (action === 'publish') this.publish()
    else if (action === 'ping') {
      this.pings++
      this.queue(frames.pingreq)
    } else if (action !== 'auth') this.#request(action)
    else if (this.setup.exchange) this.queueThrough(frames.auth(0x19, property.authMethod('m')))
  }

  disconnect() {
    this.queueThrough(frames.disconnect(this.version === 5 ? this.random.pick([undefined, 4]) : undefined))
    this.stop('a DISCONNECT')
  }

  #drawFilter() {
    const { random, setup, world } = this
    const subject = {
      lead: random.pick(['', '', '$share/g/']),
      filter: `f${world.subjects.length}/${random.pick(['+', '#', 'a'])}`,
      subscribe: drawPlan(random, setup.hooks, setup),
      unsubscribe: drawPlan(random, setup.hooks, setup),
    }
    world.subjects.push(subject)
    return subject
  }

  #request(action) {
    if (this.stopped) return
    const { random, version, setup } = this
    const items = random.list(1, 4, () => {
      const known = action === 'unsubscribe' && random.oneIn(2) ? this.#granted.pop() : undefined
      const subject = known ?? this.#drawFilter()
      const leaving = subject.lead + setup.prefix + editedFilter(subject.filter, subject[known ? 'subscribe' : action])
      return { subject, leaving, allowed: allows(subject[action]) }
    })
    const request = { action, items, passed: items.filter(({ allowed }) => allowed) }
    request.id = this.takeId(request)
    const texts = items.map(({ subject }) => subject.lead + subject.filter)
    const encode = action === 'subscribe' ? frames.subscribe : frames.unsubscribe
    this.queue(encode(texts, { version, id: request.id, qos: 1 }))
    if (action === 'subscribe' && request.passed.length < items.length) this.wasRefused()
    if (request.passed.length > 0 && !this.stopped) this.owed.push(request)
  }

  #answered(action, { messageId, granted }) {
    const request = this.open.get(messageId)
    assert.equal(request?.action, action, 'an answer to no request')
    assert.ok(request.answered || request.passed.length === 0, 'an answer before the broker gave one')
    this.open.delete(messageId)
    if (action === 'unsubscribe' && this.version < 5) return
    const codes = request.items.map(({ allowed, code }) => (allowed ? code : this.refusalCode || 0x80))
    assert.deepEqual(granted, codes, 'each filter has its code in its place')
    if (action === 'subscribe')
      this.#granted.push(...request.passed.flatMap((item) => (item.code < 3 ? item.subject : [])))
  }

  on_suback(packet) {
    this.#answered('subscribe', packet)
  }

  on_unsuback(packet) {
    this.#answered('unsubscribe', packet)
  }

  on_connack({ returnCode, reasonCode = returnCode }) {
    assert.equal(this.connack, undefined, 'a second CONNACK')
    const old = this.version < 5
    assert.ok(old ? reasonCode <= 5 : CONNACK_CODES.includes(reasonCode), 'no CONNACK has that code')
    this.connack = reasonCode
    this.dismissed = reasonCode !== 0
    if (reasonCode === 0) assert.ok(this.other.accepted && allows(this.setup.session), 'a refused client was accepted')
  }

  on_auth(_, bytes) {
    this.nextIs(bytes)
    if (this.connack === undefined) this.answers.push(() => this.queueThrough(bytes))
  }

  on_publish(packet) {
    assert.equal(this.connack, 0, 'a delivery before the CONNACK')
    super.on_publish(packet)
  }

  on_pingresp() {
    assert.ok(this.pings-- > 0, 'a PINGRESP that answers no ping of the device')
  }

  on_disconnect() {
    assert.ok(this.version === 5 && this.connack === 0, 'a DISCONNECT where there can be none')
    this.dismissed = true
  }
}
