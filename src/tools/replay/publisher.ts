// A connection to a broker, through MQTT.js, that takes messages no faster than the broker does.
import { randomBytes } from 'node:crypto'
import { unescape as unescapeQuery } from 'node:querystring'
import { connect, type IClientOptions, type IClientPublishOptions, type IConnackPacket, type MqttClient } from 'mqtt'
import { causeOf } from '../../config/files.ts'
import { ConfigError } from '../../config/problem.ts'
import { decodePayload } from '../../observe/events/payload.ts'
import type { EventMessage, EventProperties } from '../../observe/events/types.ts'
import { codeName } from '../../wire/reason-names.ts'

export interface Target extends Pick<IClientOptions, 'username' | 'password' | 'clientId' | 'ca' | 'cert' | 'key'> {
  url: string
}

const CONNECT_MS = 10_000
const STALL_MS = 60_000
// Before MQTT 5 a broker cannot say how many it takes. This is Mosquitto's default.
const WINDOW = { unknown: 20, most: 1000, bytes: 8 * 2 ** 20 }
const VERSION_REFUSALS = [0x01, 0x84]

/** What belongs to the message. An alias or a subscription identifier belonged to its connection. */
function messageProperties(recorded: EventProperties = {}): IClientPublishOptions['properties'] {
  const { payloadFormatIndicator, messageExpiryInterval, contentType, responseTopic, correlationData } = recorded
  // Devices choose the names, `__proto__` among them.
  const userProperties: Record<string, string[]> | undefined = recorded.userProperties && Object.create(null)
  for (const [name, value] of recorded.userProperties ?? []) {
    if (userProperties && !userProperties[name]?.push(value)) userProperties[name] = [value]
  }
  const all = {
    payloadFormatIndicator: payloadFormatIndicator === undefined ? undefined : payloadFormatIndicator !== 0,
    messageExpiryInterval,
    contentType,
    responseTopic,
    correlationData: correlationData === undefined ? undefined : Buffer.from(correlationData, 'base64'),
    userProperties,
  }
  return Object.fromEntries(Object.entries(all).filter(([, value]) => value !== undefined))
}

function parseTarget({ url: text, ...given }: Target): { url: string; options: IClientOptions } {
  const url = URL.canParse(text) ? new URL(text) : undefined
  if (!url?.hostname || !/^(mqtt|ws)s?:$/.test(url.protocol)) {
    throw new ConfigError({ message: '--to is not an mqtt://, mqtts://, ws:// or wss:// URL' })
  }
  const decoded = (part: string): string | undefined => (part === '' ? undefined : unescapeQuery(part))
  const username = given.username ?? decoded(url.username)
  const password = given.password ?? decoded(url.password)
  const clientId = given.clientId ?? `replay${randomBytes(6).toString('hex')}`
  url.username = url.password = ''
  // MQTT.js cannot send a password without a username.
  return {
    url: url.href,
    options: { ...given, clientId, password, username: username ?? ((password && '') as string) },
  }
}

function open(url: string, options: IClientOptions): Promise<[MqttClient, IConnackPacket]> {
  return new Promise((resolve, reject) => {
    const client = connect(url, { ...options, reconnectPeriod: 0, connectTimeout: CONNECT_MS })
    const fail = (error: Error): void => {
      client.end(true)
      reject(error)
    }
    const closed = (): void => fail(Object.assign(new Error('it closed the connection'), { code: 'closed' }))
    client.on('error', () => {})
    client.once('error', fail).once('close', closed)
    client.once('connect', (connack) => {
      client.off('error', fail).off('close', closed)
      resolve([client, connack])
    })
  })
}

export class Publisher {
  /** Acknowledged, or at QoS 0 written. */
  sent = 0
  refused = 0
  firstRefusal: string | undefined
  /** Messages that lost their properties, since the broker has no MQTT 5. */
  stripped = 0
  readonly #client: MqttClient
  readonly #window: number
  readonly #ended = new AbortController()
  #inFlight = 0
  #bytesInFlight = 0
  #failure: string | undefined
  #onChange: (() => void) | undefined

  private constructor(client: MqttClient, { properties }: IConnackPacket) {
    this.#client = client
    const most = client.options.protocolVersion === 5 ? (properties?.receiveMaximum ?? WINDOW.most) : WINDOW.unknown
    this.#window = Math.min(most, WINDOW.most)
    client.on('error', (error) => this.#fail(causeOf(error)))
    client.on('disconnect', ({ reasonCode = 0 }) =>
      this.#fail(`it disconnected: ${codeName('disconnect', reasonCode, 5)}`),
    )
    client.on('close', () => this.#fail('it closed the connection'))
    // MQTT.js waits for 'drain' once for each message.
    client.stream.setMaxListeners(0)
  }

  /** With MQTT 5, or else with 3.1.1. Throws a ConfigError, which never shows the password. */
  static async connect(target: Target): Promise<Publisher> {
    const { url, options } = parseTarget(target)
    try {
      const opened = await open(url, { ...options, protocolVersion: 5 }).catch((error) => {
        const mayLackVersion = [...VERSION_REFUSALS, 'closed', 'ECONNRESET', undefined].includes(error.code)
        if (!mayLackVersion || /timeout/.test(error.message)) throw error
        return open(url, { ...options, protocolVersion: 4 })
      })
      return new Publisher(...opened)
    } catch (error) {
      const { code, errors } = error as { code?: unknown; errors?: unknown[] }
      const cause =
        typeof code === 'number' ? `it refused: ${codeName('connack', code, 5)}` : causeOf(errors?.[0] ?? error)
      throw new ConfigError({ message: `cannot connect to ${url.replace(/\?.*/, '')}: ${cause}` })
    }
  }

  /** Aborted when the connection has ended. */
  get signal(): AbortSignal {
    return this.#ended.signal
  }

  /** Resolves once it is on its way. Throws a ConfigError when the connection has ended. */
  async publish(message: EventMessage): Promise<void> {
    await this.#until(() => this.#inFlight < this.#window && this.#bytesInFlight < WINDOW.bytes)
    const { topic, qos, retain } = message
    const payload = decodePayload(message)
    const properties = messageProperties(message.properties)
    if (this.#client.options.protocolVersion !== 5 && Object.keys(properties ?? {}).length > 0) this.stripped++
    const size = payload.length + topic.length
    this.#inFlight++
    this.#bytesInFlight += size
    this.#client.publish(topic, payload, { qos, retain, properties }, (error) => {
      const code = (error as { code?: unknown } | null | undefined)?.code
      if (typeof code === 'number') {
        this.refused++
        this.firstRefusal ??= `${topic}: ${codeName('puback', code, 5)}`
      } else if (error) this.#fail(causeOf(error))
      else if (!this.#failure) this.sent++
      this.#inFlight--
      this.#bytesInFlight -= size
      this.#onChange?.()
    })
  }

  /** Waits until the broker has all, and says goodbye. */
  async finish(): Promise<void> {
    await this.#until(() => this.#inFlight === 0)
    // A QoS 0 message has no answer of its own, but the broker has read it by the time that it answers this.
    let answered = false
    this.#client.on('packetreceive', ({ cmd }) => {
      answered ||= cmd === 'pingresp'
      this.#onChange?.()
    })
    this.#client.sendPing()
    await this.#until(() => answered)
    await this.#client.endAsync()
  }

  destroy(): void {
    this.#client.end(true)
  }

  #fail(cause: string): void {
    this.#failure ??= cause
    this.#ended.abort()
    this.#onChange?.()
  }

  async #until(holds: () => boolean): Promise<void> {
    while (!this.#failure && !holds()) {
      const stall = setTimeout(() => this.#fail(`it has taken nothing for ${STALL_MS / 1000}s`), STALL_MS)
      await new Promise<void>((resolve) => {
        this.#onChange = resolve
      })
      clearTimeout(stall)
    }
    if (this.#failure) throw new ConfigError({ message: `lost the broker: ${this.#failure}` })
  }
}
