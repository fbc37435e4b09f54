import type { IConnackPacket } from 'mqtt-packet'
import { ConfigError } from '../../config/problem.ts'
import { Reason, type Version } from '../../wire/protocol.ts'
import { codeName } from '../../wire/reason-names.ts'
import { type Login, ProbeConnection, type Waits } from './connection.ts'
import type { Known, VersionName } from './findings.ts'
import type { Target } from './target.ts'

const VERSIONS = [
  [3, '3.1'],
  [4, '3.1.1'],
  [5, '5'],
] as const
const UNACCEPTABLE_VERSION = 1

const codeOf = (connack: IConnackPacket): number => connack.reasonCode ?? connack.returnCode ?? 0

function whyNot(connection: ProbeConnection, connack: IConnackPacket | undefined): string {
  if (connack) return `it answered "${codeName('connack', codeOf(connack), connection.answeredAsOld ? 4 : 5)}"`
  return connection.error?.message ?? (connection.closed ? 'it closed the connection' : 'it did not answer')
}

/** What all checks share: the way to the broker, the topics that they may use, and the notes. */
export class Prober {
  readonly notes: string[] = []
  readonly prefix: string
  /** The newest version that the broker has, and what its CONNACK said. */
  version: Version = 4
  offered: NonNullable<IConnackPacket['properties']> = {}
  readonly #target: Target
  readonly #login: Login
  readonly #waits: Waits
  readonly #signal: AbortSignal | undefined
  #areas = 0

  constructor(target: Target, login: Login, prefix: string, waits: Waits, signal?: AbortSignal) {
    this.#target = target
    this.#login = login
    this.prefix = prefix
    this.#waits = waits
    this.#signal = signal
  }

  /** A new branch of the prefix, so that a late message of one check cannot confuse the next. */
  area(): string {
    return `${this.prefix}/${++this.#areas}`
  }

  unknown(note: string): null {
    this.notes.push(note)
    return null
  }

  /** Throws a ConfigError where no version lets the probe in. */
  async findVersions(): Promise<Record<VersionName, Known>> {
    const found: Record<VersionName, Known> = { '3.1': false, '3.1.1': false, '5': false }
    let cause = ''
    for (const [version, name] of VERSIONS) {
      this.#signal?.throwIfAborted()
      const connection = new ProbeConnection(await this.#target.dial(), version, this.#waits)
      const connack = await connection.connect(this.#login)
      const why = whyNot(connection, connack)
      await connection.close()
      const code = connack && codeOf(connack)
      // ActiveMQ 5 reads an MQTT 5 CONNECT as a 3.1.1 one, and may even accept it.
      const understood = connack !== undefined && connection.answeredAsOld === version < 5
      const lacksIt = !understood || code === UNACCEPTABLE_VERSION || code === Reason.unsupportedVersion
      if (version === 4 || (!lacksIt && code !== 0)) cause = why
      if (lacksIt) continue
      found[name] = code === 0 || this.unknown(`MQTT ${name} could not be tried: ${why}.`)
      if (code !== 0) continue
      this.version = version
      this.offered = connack.properties ?? {}
    }
    if (Object.values(found).includes(true)) return found
    // The error says it once.
    this.notes.length = 0
    const isLogin = Object.values(found).includes(null)
    const advice = isLogin ? '; check --username, and the password in MPROXY_PASSWORD' : ''
    throw new ConfigError({ message: `cannot connect to ${this.#target.url}: ${cause}${advice}` })
  }

  /** Runs `work` on a connection of its own, which the broker may close for it. */
  connected<T>(work: (connection: ProbeConnection) => Promise<T>): Promise<T> {
    this.#signal?.throwIfAborted()
    return this.cleanUp(work)
  }

  /** The same, also after the probe was interrupted. */
  async cleanUp<T>(work: (connection: ProbeConnection) => Promise<T>): Promise<T> {
    const connection = new ProbeConnection(await this.#target.dial(), this.version, this.#waits)
    try {
      const connack = await connection.connect(this.#login)
      if (connack && codeOf(connack) === 0) return await work(connection)
      throw new ConfigError({ message: `lost ${this.#target.url}: ${whyNot(connection, connack)}` })
    } finally {
      await connection.close()
    }
  }
}
