import { forEachInTurns } from '../../runtime/turns.ts'
import { addressBits, networkBits } from '../address-bits.ts'
import type { Identity } from '../template.ts'
import { type Ban, hasExpired, LONGEST_TEXT } from './ban.ts'

const SWEEP_EVERY = 10_000

// A ban's shape says which keys it has, and how long its network's prefix is. A client is looked up once for each shape
// in use, however many bans there are.
const HAS_ID = 1
const HAS_USERNAME = 2
const PREFIX_SHIFT = 2

type Who = Pick<Identity, 'id' | 'username' | 'tenant' | 'address'>

/** The bans that name one tenant, or none. Kept apart, so that a tenant's bans cost the others' logins nothing. */
interface Scope {
  byKey: Map<string, Ban[]>
  /** How many bans have each shape. */
  shapes: Map<number, number>
  /** How many were set from inside the tenant, and how many from outside. */
  authors: Map<string | undefined, number>
}

const keyOf = (id: string, username: string, bits: string): string => `${bits} ${id.length} ${id}${username}`

/** No ban has a longer name, and a client's 64 KiB would be copied for each shape. */
const canBeBanned = (name: string): boolean => name !== '' && name.length <= LONGEST_TEXT

function placeOf({ clientId = '', username = '', address }: Ban): { key: string; shape: number } {
  const bits = address === undefined ? '' : networkBits(address)
  const shape = (clientId ? HAS_ID : 0) | (username ? HAS_USERNAME : 0) | (bits.length << PREFIX_SHIFT)
  return { key: keyOf(clientId, username, bits), shape }
}

function tally<Key>(counts: Map<Key, number>, key: Key, change: number): void {
  const count = (counts.get(key) ?? 0) + change
  if (count > 0) counts.set(key, count)
  else counts.delete(key)
}

/** Whether a client fits this one ban. */
export function matcherOf({ clientId, username, tenant, address }: Ban): (client: Who) => boolean {
  const bits = address === undefined ? undefined : networkBits(address)
  return (client) =>
    (clientId === undefined || clientId === client.id) &&
    (username === undefined || username === client.username) &&
    (tenant === undefined || tenant === client.tenant) &&
    (bits === undefined || addressBits(client.address)?.startsWith(bits) === true)
}

/** The operators' bans, in memory. One that has expired is never given out, and is dropped a little later. */
export class BanTable {
  readonly #byId = new Map<string, Ban>()
  readonly #scopes = new Map<string | undefined, Scope>()
  #withTenant = 0
  #expiring = 0
  #sweeper: NodeJS.Timeout | undefined

  get size(): number {
    return this.#byId.size
  }

  /** How many of them name a tenant. */
  get withTenant(): number {
    return this.#withTenant
  }

  countOf(tenant: string, byTenant: string | undefined): number {
    return this.#scopes.get(tenant)?.authors.get(byTenant) ?? 0
  }

  get(id: string): Ban | undefined {
    const ban = this.#byId.get(id)
    return ban && !hasExpired(ban) ? ban : undefined
  }

  /** The oldest first. The table may change meanwhile. */
  *list(): Generator<Ban> {
    for (const ban of this.#byId.values()) if (!hasExpired(ban)) yield ban
  }

  add(ban: Ban): void {
    this.delete(ban.id)
    this.#byId.set(ban.id, ban)
    const scope: Scope = this.#scopes.get(ban.tenant) ?? { byKey: new Map(), shapes: new Map(), authors: new Map() }
    this.#scopes.set(ban.tenant, scope)
    const { key, shape } = placeOf(ban)
    const alike = scope.byKey.get(key)
    if (alike) alike.push(ban)
    else scope.byKey.set(key, [ban])
    this.#count(scope, ban, shape, 1)
    this.#sweepLater()
  }

  delete(id: string): void {
    const ban = this.#byId.get(id)
    const scope = ban && this.#scopes.get(ban.tenant)
    if (!ban || !scope) return
    this.#byId.delete(id)
    const { key, shape } = placeOf(ban)
    const alike = scope.byKey.get(key) ?? []
    alike.splice(alike.indexOf(ban), 1)
    if (alike.length === 0) scope.byKey.delete(key)
    this.#count(scope, ban, shape, -1)
    if (scope.byKey.size === 0) this.#scopes.delete(ban.tenant)
  }

  /** A ban that the client fits. */
  find(client: Who): Ban | undefined {
    const { tenant } = client
    return this.#findIn(undefined, client) ?? (tenant === undefined ? undefined : this.#findIn(tenant, client))
  }

  /** A ban that fits whoever comes from this address. */
  findByAddress(address: string): Ban | undefined {
    return this.#findIn(undefined, { id: '', username: undefined, tenant: undefined, address })
  }

  close(): void {
    clearTimeout(this.#sweeper)
  }

  #findIn(tenant: string | undefined, { id, username = '', address }: Who): Ban | undefined {
    const scope = this.#scopes.get(tenant)
    if (!scope) return undefined
    const bits = addressBits(address) ?? ''
    for (const shape of scope.shapes.keys()) {
      const length = shape >> PREFIX_SHIFT
      if (length > bits.length || (shape & HAS_ID && !canBeBanned(id))) continue
      if (shape & HAS_USERNAME && !canBeBanned(username)) continue
      const key = keyOf(shape & HAS_ID ? id : '', shape & HAS_USERNAME ? username : '', bits.slice(0, length))
      const ban = scope.byKey.get(key)?.find((each) => !hasExpired(each))
      if (ban) return ban
    }
    return undefined
  }

  #count(scope: Scope, ban: Ban, shape: number, change: number): void {
    tally(scope.shapes, shape, change)
    tally(scope.authors, ban.byTenant, change)
    if (ban.tenant !== undefined) this.#withTenant += change
    if (ban.expiresAt !== undefined) this.#expiring += change
  }

  #sweepLater(): void {
    if (this.#expiring === 0) return
    this.#sweeper ??= setTimeout(async () => {
      const now = Date.now()
      await forEachInTurns(this.#byId.values(), (ban) => hasExpired(ban, now) && this.delete(ban.id))
      this.#sweeper = undefined
      this.#sweepLater()
    }, SWEEP_EVERY).unref()
  }
}
