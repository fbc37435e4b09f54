import { speakMqtt } from './network.ts'

const ROUND_MS = 1
const END = { cmd: 'end' }

const matches = (filter, topic) => (filter.endsWith('#') ? topic.startsWith(filter.slice(0, -1)) : filter === topic)

/**
 * A broker with persistent sessions, wills, keep-alive and takeover. Like Mosquitto, it reads one packet from each
 * connection in a round, so a new CONNECT can overtake what an older connection has sent, which is then lost.
 */
export class Broker {
  /** Every message that it took, wills included, in order. */
  published = []
  /** The device's connections whose CONNECT it read, in order. */
  accepted = []
  sessions = new Map()
  clients = new Set()
  #world
  #round

  constructor(world) {
    this.#world = world
  }

  session(id) {
    // `routed` is all that was ever meant for it, `unacknowledged` what is still owed, `unreleased` its own QoS 2 ids.
    if (!this.sessions.has(id))
      this.sessions.set(id, { filters: new Map(), routed: [], unacknowledged: new Map(), unreleased: new Set() })
    return this.sessions.get(id)
  }

  /** `connection` is the device's connection that this socket stands for. */
  accept(socket, connection) {
    const client = { socket, connection, unread: [] }
    const queue = (packet) => {
      client.unread.push(packet)
      this.#readSoon()
    }
    client.send = speakMqtt(socket, { version: connection.version, onPacket: queue, onEnd: () => queue(END) })
    this.clients.add(client)
  }

  publish({ topic, payload, qos }) {
    const name = String(payload)
    this.published.push({ name, topic })
    for (const session of this.sessions.values()) {
      const granted = [...session.filters].find(([filter]) => matches(filter, topic))?.[1]
      if (granted === undefined) continue
      const packet = { cmd: 'publish', topic, payload, qos: Math.min(qos, granted) }
      packet.messageId = session.routed.push({ name, topic, qos: packet.qos, at: this.#world.time.now })
      session.client?.send(packet)
      if (packet.qos > 0) session.unacknowledged.set(packet.messageId, { ...packet, dup: Boolean(session.client) })
    }
  }

  #readSoon() {
    const { time, random } = this.#world
    this.#round ??= time.after(ROUND_MS, () => {
      this.#round = undefined
      const ready = [...this.clients].filter(({ unread }) => unread.length > 0)
      while (ready.length > 0) {
        const [client] = ready.splice(random.below(ready.length), 1)
        if (this.clients.has(client)) this.#read(client, client.unread.shift())
      }
      if ([...this.clients].some(({ unread }) => unread.length > 0)) this.#readSoon()
    })
  }

  #read(client, packet) {
    const { cmd, messageId, qos, reasonCode } = packet
    const { session, send } = client
    this.#world.note(client.connection, 'broker reads', packet)
    if (cmd === 'connect') this.#connect(client, packet)
    this.#expectMore(client)
    if (cmd === 'publish') {
      if (qos < 2 || !session.unreleased.has(messageId)) this.publish(packet)
      if (qos === 2) session.unreleased.add(messageId)
      if (qos > 0) send({ cmd: qos === 1 ? 'puback' : 'pubrec', messageId, reasonCode: 0 })
    } else if (cmd === 'pubrel') {
      session.unreleased.delete(messageId)
      send({ cmd: 'pubcomp', messageId, reasonCode: 0 })
    } else if (cmd === 'pubrec' && !(reasonCode >= 0x80)) {
      const release = { cmd: 'pubrel', messageId, reasonCode: 0 }
      if (session.unacknowledged.has(messageId)) session.unacknowledged.set(messageId, release)
      send(release)
    } else if (cmd === 'puback' || cmd === 'pubrec' || cmd === 'pubcomp') {
      session.unacknowledged.delete(messageId)
    } else if (cmd === 'subscribe') {
      for (const each of packet.subscriptions) session.filters.set(each.topic, each.qos)
      send({ cmd: 'suback', messageId, granted: packet.subscriptions.map((each) => each.qos) })
    } else if (cmd === 'unsubscribe') {
      for (const filter of packet.unsubscriptions) session.filters.delete(filter)
      send({ cmd: 'unsuback', messageId, granted: packet.unsubscriptions.map(() => 0) })
    } else if (cmd === 'pingreq') {
      send({ cmd: 'pingresp' })
    } else if (cmd === 'disconnect' || packet === END) {
      if (cmd === 'disconnect' && !reasonCode) client.will = undefined
      this.#close(client)
    }
  }

  #connect(client, { clientId, clean, will, keepalive }) {
    const older = this.sessions.get(clientId)?.client
    if (older?.connection.version === 5) older.send({ cmd: 'disconnect', reasonCode: 0x8e })
    if (older) this.#close(older)
    const sessionPresent = this.sessions.has(clientId)
    const session = this.session(clientId)
    Object.assign(client, { clientId, clean, will, keepalive, session })
    session.client = client
    this.accepted.push(client.connection)
    client.send({ cmd: 'connack', sessionPresent, returnCode: 0, reasonCode: 0 })
    for (const packet of session.unacknowledged.values()) {
      client.send(packet)
      if (packet.cmd === 'publish') packet.dup = true
    }
  }

  #expectMore(client) {
    const { time } = this.#world
    time.cancel(client.silence)
    if (client.keepalive) client.silence = time.after(client.keepalive * 1500, () => this.#close(client))
  }

  #close(client) {
    this.#world.note(client.connection, client.will ? 'broker closes, and publishes the will' : 'broker closes')
    this.#world.time.cancel(client.silence)
    this.clients.delete(client)
    client.socket.destroy()
    if (client.session) client.session.client = undefined
    if (client.clean) this.sessions.delete(client.clientId)
    if (client.will) this.publish(client.will)
  }
}
