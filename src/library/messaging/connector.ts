import { randomBytes } from 'node:crypto'
import type { Config } from '../../config/schema/index.ts'
import { onFirstUse } from '../../runtime/first-use.ts'
import type { Link } from '../../wire/link.ts'
import { Reason } from '../../wire/protocol.ts'
import { Connection } from './connection.ts'
import type { Login } from './outgoing.ts'
import type { PublishError } from './publish-error.ts'

const loadMqtt = onFirstUse(() => import('mqtt'))

export interface Destination {
  broker: Config['broker']
  /** In milliseconds. */
  connectTimeout: number
  dial(): Promise<Link>
}

const UNSUPPORTED_VERSION: unknown[] = [1, Reason.unsupportedVersion]
/** After this many hang-ups in a row, a broker that had MQTT 5 may have been replaced. */
const BENEFIT_OF_DOUBT = 3

/** Makes connections in the newest version that the broker has. */
export class Connector {
  readonly #destination: Destination
  readonly #login: Login
  // 23 characters at most, which every broker takes.
  readonly #clientId = `mproxy-${randomBytes(8).toString('hex')}`
  #trustInFive = 0
  #underWay: Connection | undefined
  #stopped = false

  constructor(destination: Destination, login: Login) {
    this.#destination = destination
    this.#login = login
  }

  async connect(): Promise<Connection> {
    const { url, kind, version } = this.#destination.broker
    const lacksFive = url === 'embedded' || kind === 'nats' || version === '3.1.1'
    if (lacksFive) return this.#handshake(await this.#dial(), 4)
    const dialed = await this.#dial()
    try {
      const connection = await this.#handshake(dialed, 5)
      this.#trustInFive = BENEFIT_OF_DOUBT
      return connection
    } catch (error) {
      const { reasonCode } = error as PublishError
      // Some old brokers just hang up. So does one that is restarting, and falling back would lose the properties.
      const fallsBack = reasonCode === undefined ? this.#trustInFive-- <= 0 : UNSUPPORTED_VERSION.includes(reasonCode)
      if (!fallsBack) throw error
    }
    return this.#handshake(await this.#dial(), 4)
  }

  /** Gives up the attempt that is under way, and all later ones. */
  stop(): void {
    this.#stopped = true
    this.#underWay?.cut('mproxy is shutting down')
  }

  async #dial() {
    // MQTT.js takes some 20 MB, which a proxy that never publishes is spared.
    const { MqttClient } = await loadMqtt()
    const link = this.#stopped ? undefined : await this.#destination.dial()
    if (link && !this.#stopped) return { MqttClient, link }
    link?.destroy()
    throw new Error('mproxy is shutting down')
  }

  async #handshake({ MqttClient, link }: Dialed, version: 4 | 5): Promise<Connection> {
    const hello = { ...this.#login, clientId: this.#clientId, version, timeout: this.#destination.connectTimeout }
    const connection = new Connection(MqttClient, link, hello)
    this.#underWay = connection
    await connection.accepted.finally(() => {
      this.#underWay = undefined
    })
    return connection
  }
}

interface Dialed {
  MqttClient: typeof import('mqtt').MqttClient
  link: Link
}
