// A client that shows what the broker answers. MQTT.js would hide a wrong acknowledgement, or refuse to send.
import { randomBytes } from 'node:crypto'
import { generate, type IConnackPacket, type Packet, parser } from 'mqtt-packet'
import type { Link } from '../../wire/link.ts'
import type { QoS, Version } from '../../wire/protocol.ts'

export interface Login {
  username?: string | undefined
  password?: string | undefined
}

export interface Delivery {
  topic: string
  text: string
  qos: QoS
}

/** In milliseconds: for an answer that must come, and for a message that may not. */
export interface Waits {
  answer: number
  message: number
}

/** No answer to a probe is nearly this large. */
const MOST_BYTES = 2 ** 20
const CONNACK = 0x20
const OLD_CONNACK_LENGTH = 2
/** A retained message of a probe that was killed goes by itself, where the broker has MQTT 5. */
const RETAINED_SECONDS = 300

export class ProbeConnection {
  readonly deliveries: Delivery[] = []
  closed = false
  /** The code of the broker's DISCONNECT, or what broke the connection. */
  disconnectCode: number | undefined
  error: Error | undefined
  /** Whether the CONNACK has the form of MQTT 3.1.1, whatever was asked for. */
  answeredAsOld = false
  readonly #link: Link
  readonly #version: Version
  readonly #waits: Waits
  readonly #answers: Packet[] = []
  #lastId = 0
  #onChange: (() => void) | undefined

  constructor(link: Link, version: Version, waits: Waits) {
    this.#link = link
    this.#version = version
    this.#waits = waits
    let reader: ReturnType<typeof parser> | undefined
    let first = Buffer.alloc(0)
    let received = 0
    link.attach({
      onData: (chunk) => {
        received += chunk.length
        if (received > MOST_BYTES) return link.destroy()
        if (reader) return void reader.parse(chunk)
        first = Buffer.concat([first, chunk])
        if (first.length < 2) return
        if (first[0] !== CONNACK) return this.#fail(new Error('its answer is not MQTT'))
        this.answeredAsOld = first[1] === OLD_CONNACK_LENGTH
        reader = parser({ protocolVersion: this.answeredAsOld ? 4 : version })
        reader.on('packet', (packet) => this.#receive(packet)).on('error', (error) => this.#fail(error))
        reader.parse(first)
      },
      onEnd: (error) => {
        this.error ??= error
        this.closed = true
        link.destroy()
        this.#onChange?.()
      },
      onDrain() {},
      onClose() {},
    })
  }

  /** The session is clean, and so ends with the connection. Undefined where no CONNACK comes. */
  async connect({ username, password }: Login): Promise<IConnackPacket | undefined> {
    this.#send({
      cmd: 'connect',
      protocolId: this.#version === 3 ? 'MQIsdp' : 'MQTT',
      protocolVersion: this.#version,
      // 23 letters and digits at most, which every broker takes.
      clientId: `mproxyprobe${randomBytes(6).toString('hex')}`,
      clean: true,
      keepalive: 120,
      ...(username !== undefined && { username, password: password === undefined ? undefined : Buffer.from(password) }),
    } as Packet)
    return (await this.#answer(({ cmd }) => cmd === 'connack')) as IConnackPacket | undefined
  }

  /** The code in the SUBACK. Undefined where none comes. */
  async subscribe(topic: string, qos: QoS = 0): Promise<number | undefined> {
    const messageId = ++this.#lastId
    this.#send({ cmd: 'subscribe', messageId, subscriptions: [{ topic, qos }] })
    const answer = await this.#answer((packet) => packet.messageId === messageId)
    return answer?.cmd === 'suback' ? Number(answer.granted[0]) : undefined
  }

  /** At QoS 0. The payload is the topic, so that a delivery shows what it was sent to. */
  send(topic: string): void {
    this.#send({ cmd: 'publish', topic, payload: topic, qos: 0, dup: false, retain: false })
  }

  /** The code in the acknowledgement. Undefined where none comes, or one of another QoS. */
  async publish(topic: string, qos: QoS, { retain = false, payload = topic } = {}): Promise<number | undefined> {
    const messageId = ++this.#lastId
    const properties = retain && this.#version === 5 ? { properties: { messageExpiryInterval: RETAINED_SECONDS } } : {}
    this.#send({ cmd: 'publish', messageId, topic, payload, qos, dup: false, retain, ...properties })
    if (qos === 0) return 0
    const isAnswer = (packet: Packet) => packet.messageId === messageId
    const answer = await this.#answer(isAnswer)
    if (answer?.cmd === 'puback' && qos === 1) return answer.reasonCode ?? 0
    if (answer?.cmd !== 'pubrec' || qos !== 2) return undefined
    if ((answer.reasonCode ?? 0) >= 0x80) return answer.reasonCode
    this.#send({ cmd: 'pubrel', messageId })
    return (await this.#answer(isAnswer)) && 0
  }

  /** Whether the message that was sent to `topic` comes. One that `mayBeLost` is not waited for as long. */
  receives(topic: string, mayBeLost = false): Promise<boolean> {
    const { answer, message } = this.#waits
    return this.#until(() => this.deliveries.some(({ text }) => text === topic), mayBeLost ? message : answer)
  }

  async close(): Promise<void> {
    this.#send({ cmd: 'disconnect' })
    this.#link.end()
    await this.#until(() => this.closed, this.#waits.message)
    this.#link.destroy()
  }

  #send(packet: Packet): void {
    if (!this.closed) this.#link.write([generate(packet, { protocolVersion: this.#version })])
  }

  #fail(error: Error): void {
    this.error ??= error
    this.#link.destroy()
  }

  #receive(packet: Packet): void {
    const messageId = packet.messageId ?? 0
    if (packet.cmd === 'publish') {
      this.deliveries.push({ topic: packet.topic, text: packet.payload.toString(), qos: packet.qos })
      if (packet.qos > 0) this.#send({ cmd: packet.qos === 1 ? 'puback' : 'pubrec', messageId })
    } else if (packet.cmd === 'pubrel') this.#send({ cmd: 'pubcomp', messageId })
    else if (packet.cmd === 'disconnect') this.disconnectCode = packet.reasonCode
    else this.#answers.push(packet)
    this.#onChange?.()
  }

  async #answer(fits: (packet: Packet) => boolean): Promise<Packet | undefined> {
    if (!(await this.#until(() => this.#answers.some(fits), this.#waits.answer))) return undefined
    return this.#answers.splice(this.#answers.findIndex(fits), 1)[0]
  }

  #until(holds: () => boolean, milliseconds: number): Promise<boolean> {
    return new Promise((resolve) => {
      const finish = (): void => {
        clearTimeout(timer)
        this.#onChange = undefined
        resolve(holds())
      }
      const timer = setTimeout(finish, milliseconds)
      this.#onChange = () => (this.closed || holds()) && finish()
      this.#onChange()
    })
  }
}
