import { speakMqtt } from './network.ts'
import { levelOf } from './script.ts'

const RETRY_MS = 400
const HEARTBEAT_MS = 1000
const UNSPECIFIED_ERROR = 0x80

/**
 * A client that follows its script. With a persistent session it sends again what was not acknowledged. Its application
 * tries again what was answered with "not now". It takes the lowest free packet id, so ids are soon reused.
 */
export class Device {
  connections = []
  /** By name: each message, the connection that first carried it, and how it was answered. */
  sent = new Map()
  received = []
  #world
  #identity
  #unanswered = new Map()
  #unreleased = new Set()
  #toRetry = []
  #current
  #staying = false
  #wake = () => {}

  constructor(world, script, identity) {
    this.#world = world
    this.script = script
    this.#identity = identity
  }

  get atRest() {
    return this.#staying && this.#current.accepted && this.#unanswered.size + this.#toRetry.length === 0
  }

  /** Has it look again at what it waits for. */
  wake() {
    this.#wake()
  }

  async live() {
    const { time } = this.#world
    for (const visit of this.script.visits) {
      await time.sleep(visit.pause)
      const actions = [...visit.actions]
      while (!(await this.#visit(visit, actions))) await time.sleep(RETRY_MS)
    }
  }

  /** Resolves to whether the device itself ended the connection. */
  async #visit(visit, actions) {
    const { time, note } = this.#world
    const connection = this.#connect(visit)
    const until = async (holds) => {
      while (!connection.ending && !holds()) await new Promise((resolve) => (this.#wake = resolve))
    }
    if (!visit.pipelined) await until(() => connection.accepted)
    if (!connection.ending) this.#resume()
    while (actions.length > 0 && !connection.ending) {
      if (actions[0].delay) await time.sleep(actions[0].delay)
      if (!connection.ending) this.#request(actions.shift())
    }
    if (visit.awaitsAnswers) await until(() => this.#unanswered.size === 0)
    if (visit.stay) await time.sleep(visit.stay)
    this.#staying = visit === this.script.visits.at(-1) && !connection.ending
    if (this.#staying && this.script.heartbeat) this.#beat(connection)
    if (this.#staying) await until(() => this.#world.over)
    this.#staying = false
    if (connection.ending) return false
    if (visit.ending === 'disconnect') this.#send({ cmd: 'disconnect', reasonCode: 0 })
    connection.socket.cut = visit.ending === 'half-open'
    note(connection, `device leaves: ${visit.ending}`)
    this.#end(connection, visit.ending)
    return true
  }

  #connect(visit) {
    const { name, username, version, persistent, keepalive } = this.script
    const { id, prefix } = this.#identity
    const connection = { name: `${name}#${this.connections.length + 1}`, visit, version, packets: [], notNow: [] }
    this.connections.push(connection)
    this.#current = connection
    connection.socket = this.#world.dial(connection)
    connection.write = speakMqtt(connection.socket, {
      version,
      onPacket: (packet) => connection.ending || this.#read(connection, packet),
      onEnd: () => this.#end(connection, 'closed'),
    })
    if (!persistent) {
      this.#unanswered.clear()
      this.#unreleased.clear()
    }
    this.#send({
      cmd: 'connect',
      protocolVersion: version,
      clientId: id,
      username,
      keepalive,
      clean: !persistent,
      ...(version === 5 && persistent && { properties: { sessionExpiryInterval: 3600 } }),
      ...(visit.will && { will: { topic: `${prefix}open/will`, payload: `will of ${connection.name}`, qos: 1 } }),
    })
    return connection
  }

  #end(connection, ending) {
    if (connection.ending) return
    if (ending === 'closed') this.#world.note(connection, 'device finds the connection closed')
    Object.assign(connection, { ending, endedAt: this.#world.time.now })
    this.#world.time.cancel(connection.ping)
    connection.socket.destroy()
    this.#wake()
  }

  #send(packet) {
    const { time, note } = this.#world
    const connection = this.#current
    note(connection, 'device sends', packet)
    connection.packets.push(packet.cmd)
    connection.write(packet)
    time.cancel(connection.ping)
    const { keepalive } = this.script
    if (keepalive) connection.ping = time.after(keepalive * 1000, () => this.#send({ cmd: 'pingreq' }))
  }

  #beat(connection) {
    if (connection.ending) return
    this.#request({ name: `beat ${this.sent.size}`, topic: this.script.heartbeat, qos: 0 })
    this.#world.time.after(HEARTBEAT_MS, () => this.#beat(connection))
  }

  #resume() {
    for (const { packet } of this.#unanswered.values()) this.#send({ ...packet, dup: packet.cmd === 'publish' })
    this.#retry()
  }

  #retry() {
    if (this.#current.ending || !this.#current.accepted) return
    for (const action of this.#toRetry.splice(0)) this.#request(action)
  }

  #request(action) {
    const { name, topic, filter, qos } = action
    const { prefix } = this.#identity
    let messageId = 1
    while (this.#unanswered.has(messageId)) messageId++
    const packet = filter
      ? { cmd: 'subscribe', messageId, subscriptions: [{ topic: prefix + filter, qos }] }
      : { cmd: 'publish', messageId, topic: prefix + topic, payload: name, qos }
    if (filter || qos > 0) this.#unanswered.set(messageId, { action, packet })
    if (!filter && !this.sent.has(name))
      this.sent.set(name, { ...action, at: this.#world.time.now, connection: this.#current, codes: [] })
    this.#send(packet)
  }

  #read(connection, packet) {
    const { cmd, messageId, qos } = packet
    const code = packet.reasonCode ?? packet.returnCode ?? packet.granted?.[0] ?? 0
    this.#world.note(connection, 'device reads', packet)
    if (cmd === 'connack') {
      connection.accepted = code === 0
      if (code !== 0) this.#end(connection, 'refused')
      else if (connection.visit.pipelined) this.#retry()
    } else if (cmd === 'publish') {
      if (qos < 2 || !this.#unreleased.has(messageId))
        this.received.push({ name: String(packet.payload), topic: packet.topic, qos })
      if (qos === 2) this.#unreleased.add(messageId)
      if (qos > 0) this.#send({ cmd: qos === 1 ? 'puback' : 'pubrec', messageId, reasonCode: 0 })
    } else if (cmd === 'pubrel') {
      this.#unreleased.delete(messageId)
      this.#send({ cmd: 'pubcomp', messageId, reasonCode: 0 })
    } else if (['puback', 'pubrec', 'pubcomp', 'suback'].includes(cmd)) {
      this.#answered(connection, cmd, messageId, code)
    }
    this.#wake()
  }

  #answered(connection, cmd, messageId, code) {
    const request = this.#unanswered.get(messageId)
    const { packet, action } = request ?? {}
    const expected = { subscribe: 'suback', pubrel: 'pubcomp', publish: packet?.qos === 1 ? 'puback' : 'pubrec' }
    if (expected[packet?.cmd] !== cmd) {
      connection.strayAnswer = `${cmd} ${messageId}`
      return
    }
    if (packet.cmd === 'publish') this.sent.get(action.name).codes.push(code)
    if (cmd === 'pubrec' && code < 0x80) {
      request.packet = { cmd: 'pubrel', messageId, reasonCode: 0 }
      this.#send(request.packet)
      return
    }
    this.#unanswered.delete(messageId)
    // The same code may stand for a final refusal, so the application insists only on what it knows to be allowed.
    if (cmd === 'pubcomp' || code !== UNSPECIFIED_ERROR || levelOf(action.filter ?? action.topic) !== 'open') return
    this.#toRetry.push(action)
    this.#world.time.after(RETRY_MS, () => this.#retry())
  }
}
