import { EventEmitter, once } from 'node:events'
import net from 'node:net'
import { parser } from 'mqtt-packet'
import { onTestFinished } from 'vitest'
import * as frames from './frames.ts'

/** A packet as mqtt-packet reads it, with its bytes as `raw` and its payload as `text`. */
export function decode(raw, version) {
  let packet = { cmd: 'undecodable' }
  const reader = parser(raw[0] === 0x10 ? {} : { protocolVersion: version })
  reader.on('error', () => {})
  reader.on('packet', (parsed) => {
    packet = { ...parsed }
  })
  reader.parse(raw)
  return { ...packet, raw, text: packet.payload?.toString(), code: packet.reasonCode ?? packet.returnCode }
}

/** One end of an MQTT connection, driven packet by packet. It answers nothing by itself. */
export class Endpoint extends EventEmitter {
  /** All that has come, and the part of it that `next` has not taken. */
  packets = []
  unread = []
  isClosed = false
  #lastId = 0

  constructor(socket, version = 4) {
    super()
    this.socket = socket
    this.version = version
    socket.on('error', () => {})
    socket.on(
      'data',
      frames.splitter((raw) => {
        const packet = decode(raw, this.version)
        if (raw[0] === 0x10) this.version = raw[raw.indexOf('MQ') + (raw.includes('MQIsdp') ? 6 : 4)] & 0x7f
        this.packets.push(packet)
        this.unread.push(packet)
        this.emit('packet', packet)
        this.emit('change')
      }),
    )
    this.closed = new Promise((resolve) => socket.on('close', resolve)).then(() => {
      this.isClosed = true
      this.emit('change')
    })
  }

  /** In one write. */
  send(...parts) {
    this.socket.write(frames.bytes(...parts))
  }

  /** The next packet; or, given a `cmd`, the next of that type, leaving the others. */
  async next(cmd) {
    for (;;) {
      const index = this.unread.findIndex((packet) => cmd === undefined || packet.cmd === cmd)
      if (index !== -1) return this.unread.splice(index, 1)[0]
      if (this.isClosed)
        throw new Error(`closed before a ${cmd ?? 'packet'} came; got ${this.packets.map((p) => p.cmd)}`)
      await once(this, 'change')
    }
  }

  /** Waits for the connection to close, and gives what was unread. */
  async rest() {
    await this.closed
    return this.unread.splice(0)
  }

  /** A round trip. Gives what came before its answer. */
  async sync() {
    this.send(frames.pingreq)
    await this.next('pingresp')
    return this.unread.splice(0)
  }

  #options(options) {
    return { version: this.version, id: ++this.#lastId, ...options }
  }

  /** Resolves to the PUBACK or PUBREC, where the QoS has one. */
  async publish(topic, payload, options = {}) {
    this.send(frames.publish(topic, payload, this.#options(options)))
    if (options.qos) return this.next(options.qos === 1 ? 'puback' : 'pubrec')
  }

  /** Resolves to the codes. */
  async subscribe(filters, options) {
    this.send(frames.subscribe([filters].flat(), this.#options(options)))
    return (await this.next('suback')).granted
  }

  async unsubscribe(filters) {
    this.send(frames.unsubscribe([filters].flat(), this.#options()))
    return (await this.next('unsuback')).granted
  }
}

/** A TCP connection that has sent nothing yet, to a proxy's first listener or to a URL. */
export async function dial(target, version = 4) {
  const { hostname, port } = new URL(target.listeners?.[0].url ?? target.url ?? target)
  const socket = net.connect({ host: hostname, port, noDelay: true })
  onTestFinished(() => socket.destroy())
  await once(socket, 'connect')
  return new Endpoint(socket, version)
}

let devices = 0

/** A device that has sent its CONNECT, with the options of `frames.connect`, and has the answer as `connack`. */
export async function connectDevice(target, options = {}) {
  const device = await dial(target, options.version)
  device.send(frames.connect({ id: `device-${++devices}`, ...options }))
  device.connack = await device.next('connack')
  return device
}

/** What a broker that allows all would answer. */
function usualAnswer(packet, version) {
  const id = packet.messageId
  switch (packet.raw[0] >> 4) {
    case 1:
      return frames.connack({ version })
    case 3:
      return [undefined, frames.puback(id), frames.pubrec(id)][packet.qos]
    case 5:
      return frames.pubrel(id)
    case 6:
      return frames.pubcomp(id)
    case 8:
      return frames.suback(packet.subscriptions?.map(({ qos }) => qos) ?? [0], { version, id })
    case 10:
      return frames.unsuback(
        packet.unsubscriptions.map(() => 0),
        { version, id },
      )
    case 12:
      return frames.pingresp
  }
}

/**
 * A broker that routes nothing and acknowledges all. `answers` maps a packet's `cmd` to a function that gives other bytes
 * to answer with, or nothing. `next()` resolves to its end of the next connection.
 */
export async function scriptedBroker(answers = {}) {
  const connections = []
  let taken = 0
  const server = net.createServer({ noDelay: true }, (socket) => {
    const end = new Endpoint(socket)
    end.on('packet', (packet) => {
      const answer = (answers[packet.cmd] ?? usualAnswer)(packet, end.version)
      if (answer) end.send(answer)
    })
    connections.push(end)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => {
    server.close()
    for (const { socket } of connections) socket.destroy()
  })
  return {
    url: `mqtt://127.0.0.1:${server.address().port}`,
    connections,
    async next() {
      while (taken === connections.length) await once(server, 'connection')
      return connections[taken++]
    },
  }
}
