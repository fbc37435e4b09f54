import { inspect } from 'node:util'
import { LONGEST_FIELD, stringProblem } from '../wire/encode.ts'
import type { Version } from '../wire/protocol.ts'
import type { Client, Grant, Peer, Upstream } from './client.ts'
import { refuseForeignFields } from './foreign-fields.ts'
import { type Denial, deny, type RefusalCode } from './refusal.ts'

/** What the hooks of a client can set off in its session. */
export interface ClientHost {
  disconnect(reason: string, code: RefusalCode | undefined): void
  expiryChanged(): void
  /** What its will and its shared subscriptions were judged by is no longer the same. */
  grantsChanged(): void
  /** A refusal that lets its packet pass. */
  shadowed(denial: Denial): void
  /** The `on…` hooks have fallen behind, or have caught up. */
  observersLag(lagging: boolean): void
  /** A packet has begun to wait for a rate, or its wait is over. */
  waitsForRate?(waiting: boolean): void
}

export interface Hello {
  id: string
  username: string | undefined
  password: Buffer | undefined
  version: Version
  cleanStart: boolean
  keepAlive: number
  authenticationMethod: string | undefined
}

/** Who a client is. Hooks never hold this, but each a view of its own, which checks what they write. */
export class ClientRecord {
  readonly host: ClientHost
  readonly peer: Peer
  readonly version: Version
  readonly cleanStart: boolean
  readonly keepAlive: number
  readonly authenticationMethod: string | undefined
  id: string
  username: string | undefined
  tenant: string | undefined
  attributes: Record<string, unknown> = {}
  expiresAt: number | undefined
  grants: readonly Grant[] | undefined
  upstream: Upstream | undefined
  /** No `auth…` hook is asked about it any more. */
  ended = false
  /** The weight of its `on…` calls that have not settled. */
  observing = 0
  // Its bytes as characters: a Buffer costs more, and keeps what it was sliced from alive.
  #password: string | undefined
  readonly #views: (ClientView | undefined)[]

  constructor(host: ClientHost, peer: Peer, hello: Hello, slots: number) {
    this.host = host
    this.peer = peer
    this.version = hello.version
    this.cleanStart = hello.cleanStart
    this.keepAlive = hello.keepAlive
    this.authenticationMethod = hello.authenticationMethod
    this.id = hello.id
    this.username = hello.username
    this.password = hello.password
    this.#views = new Array(slots)
  }

  get password(): Buffer | undefined {
    return this.#password === undefined ? undefined : Buffer.from(this.#password, 'latin1')
  }

  set password(value: Buffer | undefined) {
    this.#password = value?.toString('latin1')
  }

  /** The client, as the hook in this place of the chain sees it. */
  view(slot: number): Client {
    this.#views[slot] ??= new ClientView(this)
    return this.#views[slot]
  }
}

export function checkedString(name: string, value: unknown): string {
  const problem = stringProblem(value)
  if (problem) throw new TypeError(`${name} ${problem}`)
  return value as string
}

export function checkedBinary(name: string, value: unknown): Buffer {
  const bytes = typeof value === 'string' || value instanceof Uint8Array ? Buffer.from(value) : undefined
  if (bytes && bytes.length <= LONGEST_FIELD) return bytes
  throw new TypeError(`${name} is not a string or a Buffer of up to ${LONGEST_FIELD} bytes`)
}

export function checkedObject<T>(name: string, value: T): T {
  if (typeof value === 'object' && value !== null && !Array.isArray(value)) return value
  throw new TypeError(`${name} is not an object`)
}

class ClientView implements Client {
  readonly #record: ClientRecord
  #state: Record<string, unknown> | undefined

  constructor(record: ClientRecord) {
    this.#record = record
  }

  get id(): string {
    return this.#record.id
  }

  set id(value: string) {
    this.#record.id = checkedString('client.id', value)
  }

  get username(): string | undefined {
    return this.#record.username
  }

  set username(value: string | undefined) {
    this.#record.username = value == null ? undefined : checkedString('client.username', value)
  }

  get password(): Buffer | undefined {
    return this.#record.password
  }

  set password(value: Buffer | string | undefined) {
    this.#record.password = value == null ? undefined : checkedBinary('client.password', value)
  }

  get tenant(): string | undefined {
    return this.#record.tenant
  }

  set tenant(value: string | undefined) {
    this.#record.tenant = value == null ? undefined : checkedString('client.tenant', value)
  }

  get attributes(): Record<string, unknown> {
    return this.#record.attributes
  }

  set attributes(value: Record<string, unknown>) {
    this.#record.attributes = checkedObject('client.attributes', value)
  }

  get expiresAt(): Date | undefined {
    const { expiresAt } = this.#record
    return expiresAt === undefined ? undefined : new Date(expiresAt)
  }

  set expiresAt(value: Date | number | undefined) {
    const time = value instanceof Date ? value.getTime() : (value ?? undefined)
    if (time !== undefined && (typeof time !== 'number' || Number.isNaN(time))) {
      throw new TypeError('client.expiresAt is not a Date or a number of milliseconds')
    }
    this.#record.expiresAt = time === Number.POSITIVE_INFINITY ? undefined : time
    this.#record.host.expiryChanged()
  }

  get grants(): readonly Grant[] | undefined {
    return this.#record.grants
  }

  set grants(value: readonly Grant[] | undefined) {
    if (value !== undefined && !Array.isArray(value)) throw new TypeError('client.grants is not a list')
    this.#record.grants = value
    this.#record.host.grantsChanged()
  }

  get upstream(): Upstream {
    this.#record.upstream ??= {}
    return this.#record.upstream
  }

  set upstream(value: Upstream) {
    this.#record.upstream = { ...checkedObject('client.upstream', value) }
  }

  get version(): Version {
    return this.#record.version
  }

  get cleanStart(): boolean {
    return this.#record.cleanStart
  }

  get keepAlive(): number {
    return this.#record.keepAlive
  }

  get authenticationMethod(): string | undefined {
    return this.#record.authenticationMethod
  }

  get address(): string {
    return this.#record.peer.address
  }

  get port(): number {
    return this.#record.peer.port
  }

  get listener(): string {
    return this.#record.peer.listener
  }

  get listenerName(): string | undefined {
    return this.#record.peer.listenerName
  }

  get certificate(): Peer['certificate'] {
    return this.#record.peer.certificate
  }

  get headers(): Peer['headers'] {
    return this.#record.peer.headers
  }

  get query(): Peer['query'] {
    return this.#record.peer.query
  }

  get state(): Record<string, unknown> {
    this.#state ??= {}
    return this.#state
  }

  disconnect(reason = 'disconnected by a hook', options: { code?: RefusalCode } = {}): void {
    this.#record.host.disconnect(String(reason), options.code && deny(reason, options).code)
  }

  /** A client that is logged shows no password, header, query or attribute: any of them may be a secret. */
  toJSON(): object {
    const { id, username, tenant, version, address } = this
    return { id, username, tenant, version, address }
  }

  [inspect.custom](): object {
    return this.toJSON()
  }
}

refuseForeignFields(ClientView.prototype, 'client', { clientId: 'id', clientid: 'id', userName: 'username' })
