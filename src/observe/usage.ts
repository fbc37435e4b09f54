import type { Meter } from '../session/state.ts'

const MOST_TENANTS = 100_000
// Without `tenants`, a hook may give a client any text as its tenant.
const LONGEST_NAME = 256

export interface UsageCounts {
  messages: { up: number; down: number }
  bytes: { up: number; down: number }
  refusals: number
}

export interface TenantUsage extends UsageCounts {
  tenant: string
  connections: number
}

export const NO_USAGE: UsageCounts = { messages: { up: 0, down: 0 }, bytes: { up: 0, down: 0 }, refusals: 0 }

/** `one` plus `sign` times `other`. */
export function addUsage(one: UsageCounts, other: UsageCounts, sign = 1): UsageCounts {
  const sum = (key: 'messages' | 'bytes') => ({
    up: one[key].up + sign * other[key].up,
    down: one[key].down + sign * other[key].down,
  })
  return { messages: sum('messages'), bytes: sum('bytes'), refusals: one.refusals + sign * other.refusals }
}

/** What one tenant has used. Its sessions count straight into it. */
export class Account {
  readonly tenant: string
  readonly up: Meter = { messages: 0, bytes: 0 }
  readonly down: Meter = { messages: 0, bytes: 0 }
  connections = 0
  refusals = 0
  /** What the audit log has been told. */
  reported = NO_USAGE

  constructor(tenant: string) {
    this.tenant = tenant
  }

  read(): TenantUsage {
    const { tenant, connections, up, down, refusals } = this
    const messages = { up: up.messages, down: down.messages }
    return { tenant, connections, messages, bytes: { up: up.bytes, down: down.bytes }, refusals }
  }
}

/** Each tenant's usage since the start. A tenant is known from the first time that the broker accepts a client of it. */
export class Usage {
  /** The sum of the accounts that had to make room. */
  retired = NO_USAGE
  /** Told of an account before it makes room. */
  onRetire: ((account: Account) => void) | undefined
  readonly #accounts = new Map<string, Account>()
  /** Those without a connection, the longest idle first. */
  readonly #idle = new Set<Account>()
  readonly #mostTenants: number

  constructor(mostTenants = MOST_TENANTS) {
    this.#mostTenants = mostTenants
  }

  /** The oldest first. */
  accounts(): Iterable<Account> {
    return this.#accounts.values()
  }

  *all(): Generator<TenantUsage> {
    for (const account of this.#accounts.values()) yield account.read()
  }

  of(tenant: string): TenantUsage | undefined {
    return this.find(tenant)?.read()
  }

  find(tenant: string): Account | undefined {
    return this.#accounts.get(tenant.slice(0, LONGEST_NAME))
  }

  connected(tenant: string): Account {
    const account = this.find(tenant) ?? this.#open(tenant.slice(0, LONGEST_NAME))
    if (account.connections++ === 0) this.#idle.delete(account)
    return account
  }

  disconnected(account: Account): void {
    if (--account.connections === 0) this.#idle.add(account)
  }

  #open(tenant: string): Account {
    const [oldest] = this.#accounts.size >= this.#mostTenants ? this.#idle : []
    if (oldest) {
      this.onRetire?.(oldest)
      this.retired = addUsage(this.retired, oldest.read())
      this.#idle.delete(oldest)
      this.#accounts.delete(oldest.tenant)
    }
    const account = new Account(tenant)
    this.#accounts.set(tenant, account)
    return account
  }
}
