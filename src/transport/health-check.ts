import { randomBytes } from 'node:crypto'
import { generate } from 'mqtt-packet'
import type { BrokerConfig } from '../config/schema/transport.ts'
import type { Link } from '../wire/link.ts'
import { ignore } from './handshake.ts'
import { connackCode } from './packets.ts'

/**
 * In milliseconds: how long the broker may take, how long its answer stands, how long an unused connection stays,
 * and how long until a refused login is reported again.
 */
export const PROBE = { timeout: 2000, cache: 1000, idle: 60_000, remind: 60_000 }

const PINGREQ = Buffer.from([0xc0, 0])
const DISCONNECT = Buffer.from([0xe0, 0])
const SERVER_UNAVAILABLE = 3
const LOGIN_REFUSALS: Record<number, string> = { 4: 'bad user name or password', 5: 'not authorized' }

/**
 * Asks whether a broker answers in MQTT, since the kernel completes a TCP handshake for a broker that hangs. A refusal
 * is an answer too. An accepted connection is kept and pinged, so the broker logs one client, not one for each probe.
 */
export class HealthCheck {
  readonly #dial: (timeout: number) => Promise<Link>
  readonly #config: BrokerConfig
  readonly #onLoginRefused: (answer: string) => void
  #remindAt = 0
  #result: Promise<boolean> | undefined
  #staleAt = 0
  #link: Link | undefined
  #onReply: (chunk?: Buffer) => void = ignore
  #idle: NodeJS.Timeout | undefined

  constructor(
    dial: (timeout: number) => Promise<Link>,
    config: BrokerConfig,
    onLoginRefused: (answer: string) => void,
  ) {
    this.#onLoginRefused = onLoginRefused
    this.#dial = dial
    this.#config = config
  }

  ask(): Promise<boolean> {
    if (this.#result && performance.now() < this.#staleAt) return this.#result
    this.#staleAt = Number.POSITIVE_INFINITY
    this.#result = this.#attempt()
      .catch(() => false)
      .finally(() => {
        this.#staleAt = performance.now() + PROBE.cache
      })
    return this.#result
  }

  /** Lets go of the kept connection, so that the next probe has to make a new one. */
  hangUp(): void {
    clearTimeout(this.#idle)
    if (this.#idle) this.#link?.write([DISCONNECT])
    this.#link?.destroy()
    this.#link = this.#idle = undefined
    this.#onReply()
  }

  /** A device's dial failed: that the kept connection lives no longer says that the broker takes new ones. */
  doubt(): void {
    if (this.#idle) this.hangUp()
  }

  async #attempt(): Promise<boolean> {
    const deadline = performance.now() + PROBE.timeout
    if (this.#link) {
      this.#link.write([PINGREQ])
      if (await this.#reply(deadline)) return this.#keep()
      this.hangUp()
      if (deadline - performance.now() < PROBE.timeout / 10) return false
    }
    const code = await this.#connect(deadline)
    if (code === 0) return this.#keep()
    this.hangUp()
    if (code !== undefined) this.#refused(code)
    return code !== undefined && code !== SERVER_UNAVAILABLE
  }

  /** Without credentials of its own, the probe is a stranger, whom a broker does well to refuse. */
  #refused(code: number): void {
    const answer = LOGIN_REFUSALS[code]
    if (!answer || this.#config.username === undefined || performance.now() < this.#remindAt) return
    this.#remindAt = performance.now() + PROBE.remind
    this.#onLoginRefused(answer)
  }

  async #connect(deadline: number): Promise<number | undefined> {
    const link = await this.#dial(Math.ceil(deadline - performance.now()))
    this.#link = link
    const onData = (chunk: Buffer) => this.#link === link && this.#onReply(chunk)
    link.attach({ onData, onEnd: () => this.#link === link && this.hangUp(), onDrain: ignore, onClose: ignore })
    const { username, password } = this.#config
    link.write([
      generate({
        cmd: 'connect',
        clientId: `mproxy-probe-${randomBytes(5).toString('hex')}`,
        keepalive: (2 * PROBE.idle) / 1000,
        ...(username !== undefined && {
          username,
          password: password === undefined ? password : Buffer.from(password),
        }),
      }),
    ])
    let connack = Buffer.alloc(0)
    while (connack.length < 4) {
      const chunk = await this.#reply(deadline)
      if (!chunk) return undefined
      connack = Buffer.concat([connack, chunk])
    }
    return connackCode(connack)
  }

  #reply(deadline: number): Promise<Buffer | undefined> {
    return new Promise((resolve) => {
      if (!this.#link) return resolve(undefined)
      const timer = setTimeout(() => resolve(undefined), deadline - performance.now())
      this.#onReply = (chunk) => {
        clearTimeout(timer)
        resolve(chunk)
      }
    })
  }

  #keep(): true {
    clearTimeout(this.#idle)
    if (this.#link) this.#idle = setTimeout(() => this.hangUp(), PROBE.idle)
    return true
  }
}
