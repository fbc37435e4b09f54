import { Duplex } from 'node:stream'
import type { MqttClient } from 'mqtt'
import type { Link } from '../../wire/link.ts'
import { GOODBYE } from '../../wire/replies.ts'
import type { Envelope, Login } from './outgoing.ts'
import { PublishError } from './publish-error.ts'

export interface Hello extends Login {
  clientId: string
  version: 4 | 5
  /** In milliseconds, for the CONNACK. */
  timeout: number
}

/** What Mosquitto allows by default. Before MQTT 5, a broker cannot say. */
const OLD_WINDOW = 20
const WIDEST_WINDOW = 256
const GOODBYE_MS = 500

const hex = (code: number): string => `0x${code.toString(16).padStart(2, '0')}`

function reasonCodeOf(error: Error | undefined): number | undefined {
  const code = (error as { code?: unknown } | undefined)?.code
  return typeof code === 'number' ? code : undefined
}

/** MQTT.js corks the stream while it writes a packet, so each `writev` holds whole ones, as a link needs. */
function streamOver(link: Link): Duplex {
  let drained: (() => void) | undefined
  const stream = new Duplex({
    allowHalfOpen: false,
    read: () => link.resume(),
    writev(chunks, done) {
      if (link.write([Buffer.concat(chunks.map(({ chunk }) => chunk))])) done()
      else drained = done
    },
    destroy(error, done) {
      link.destroy()
      done(error)
    },
  })
  link.attach({
    onData: (chunk) => void (stream.push(chunk) || link.pause()),
    // MQTT.js takes its time over what it has read, and a refusal is the last thing that a broker says.
    onEnd: () => void setImmediate(() => stream.destroy()),
    onDrain() {
      const done = drained
      drained = undefined
      done?.()
    },
    onClose() {},
  })
  return stream
}

/** One connection of MQTT.js over a link. It never reconnects and keeps nothing for later: the publisher does both. */
export class Connection {
  /** Rejects with a PublishError, which has a `reasonCode` where the broker refused. */
  readonly accepted: Promise<void>
  readonly closed: Promise<void>
  /** How many publishes may await their acknowledgement. MQTT.js does not keep to the broker's Receive Maximum. */
  window = OLD_WINDOW
  /** Why it closed, as far as is known. */
  ending = 'the broker closed the connection'
  readonly #link: Link
  readonly #stream: Duplex
  readonly #client: MqttClient

  constructor(Client: typeof MqttClient, link: Link, { clientId, version, username, password, timeout }: Hello) {
    this.#link = link
    this.#stream = streamOver(link)
    const client = new Client(() => this.#stream, {
      clientId,
      protocolVersion: version,
      // mqtt-packet writes no password without a username.
      ...((username ?? password) !== undefined && { username: username ?? '', password }),
      connectTimeout: timeout,
      reconnectPeriod: 0,
      queueQoSZero: false,
    })
    this.#client = client
    let refusal: number | undefined
    client.on('packetreceive', (packet) => {
      if (packet.cmd === 'connack') refusal = packet.reasonCode || packet.returnCode || undefined
      if (packet.cmd === 'disconnect') this.ending = `the broker disconnected with ${hex(packet.reasonCode ?? 0)}`
    })
    client.on('error', (error) => this.cut(error.message))
    this.closed = new Promise((resolve) => client.once('close', () => client.end(true, () => resolve())))
    this.accepted = new Promise((resolve, reject) => {
      client.once('connect', ({ properties }) => {
        if (version === 5) this.window = Math.min(properties?.receiveMaximum || WIDEST_WINDOW, WIDEST_WINDOW)
        resolve()
      })
      client.once('close', () => {
        if (refusal === undefined) reject(new PublishError('connection-lost', this.ending))
        else
          reject(
            new PublishError('refused', `the broker refused the connection with ${hex(refusal)}`, {
              reasonCode: refusal,
            }),
          )
      })
    })
  }

  get usable(): boolean {
    return this.#client.connected && !this.#stream.destroyed
  }

  /** `done` is not called for a message whose connection is lost. */
  send({ topic, qos, retain, properties }: Envelope, payload: Buffer, done: (error?: PublishError) => void): void {
    this.#client.publish(topic, payload, { qos, retain, properties }, (error) => {
      const reasonCode = reasonCodeOf(error)
      if (!error) done()
      else if (reasonCode)
        done(new PublishError('refused', `the broker refused the publish with ${hex(reasonCode)}`, { reasonCode }))
      // It is beyond the QoS or the size that the CONNACK allowed. MQTT.js fails all, too, just before it closes.
      else queueMicrotask(() => this.usable && done(new PublishError('refused', error.message)))
    })
  }

  cut(reason: string): void {
    this.ending = reason
    this.#stream.destroy()
  }

  async leave(): Promise<void> {
    const timeout = setTimeout(() => this.cut('mproxy is shutting down'), this.usable ? GOODBYE_MS : 0)
    // Behind what is still being written.
    if (this.usable) this.#stream.write(GOODBYE, () => this.#link.end())
    await this.closed
    clearTimeout(timeout)
  }
}
