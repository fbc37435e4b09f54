import type { Client } from '../../chain/client.ts'
import type { Awaitable, Verdict } from '../../chain/hook.ts'
import { type Denial, deny } from '../../chain/refusal.ts'
import type { LimitsConfig } from '../../config/schema/limits.ts'
import { ExpiringCache } from '../../runtime/cache.ts'
import { digestOf } from '../../runtime/digest.ts'
import { WITHHELD } from '../../runtime/text/credentials.ts'
import { WaitingLine } from '../../runtime/waiting-line.ts'
import type { Blocks } from '../bans/blocks.ts'
import { listedUsername, type TenantOfUsername } from './listed-names.ts'

const TABLE_SIZE = 50_000
const MOST_WAITING = 10_000

const BLOCKED = deny('too many failed logins', { code: 'banned', rule: 'failedLogins' })
const TOO_MANY = deny('too many logins at once', { code: 'unavailable', rule: 'failedLogins' })

export interface LoginState {
  /** Set until this login's outcome is known. */
  attempts: Attempts | undefined
}

/** The logins of one address and username whose outcome is not known yet. */
interface Attempts {
  key: string
  address: string
  /** As a block would show it. */
  username: string | undefined
  /** When each of those that run began. */
  running: Map<object, number>
  waiting: Map<object, (verdict: Verdict) => void>
  /** The order of those that wait. A fleet may share one username behind one address. */
  line: WaitingLine<object>
  longestWait: number
}

type Rule = NonNullable<LimitsConfig['failedLogins']>

/** Mosquitto answers a wrong password with "not authorized", as a hook that returns false does. */
export function isWrongLogin({ action, code, by, shadow }: Denial): boolean {
  if (action !== 'connect' || shadow) return false
  return code === 'bad-credentials' || (code === 'not-authorized' && by !== 'auth' && by !== 'tenants')
}

export class FailedLogins {
  tenantOf: TenantOfUsername | undefined
  readonly #rule: Rule
  /** The times of each key's recent failures. */
  readonly #failures: ExpiringCache<number[]>
  /** A table of its own: only other blocks can push a block out, and each of those costs `count` failures. */
  readonly #blocks: Blocks
  readonly #open = new Map<string, Attempts>()

  constructor(rule: Rule, blocks: Blocks, tableSize = TABLE_SIZE) {
    this.#rule = { ...rule }
    this.#failures = new ExpiringCache(tableSize)
    this.#blocks = blocks
  }

  /** Without a rule, it lets all who wait go on, and is of no more use. */
  withRule(rule: Rule | undefined): FailedLogins | undefined {
    Object.assign(this.#rule, rule ?? { count: Number.POSITIVE_INFINITY })
    if (!rule) this.#blocks.clear()
    for (const attempts of this.#open.values()) this.#advance(attempts)
    return rule && this
  }

  /** No more logins run at once than may still fail, so guessing in parallel gains nothing. The others wait their turn. */
  begin(client: Client<LoginState>, longestWait: number): Awaitable<Verdict> {
    const { address, username, state } = client
    const key = digestOf(address, username ?? '')
    if (this.#blocks.find(key)) return BLOCKED
    const attempts: Attempts = this.#open.get(key) ?? {
      key,
      address,
      username: listedUsername(username, client),
      running: new Map(),
      waiting: new Map(),
      line: new WaitingLine(),
      longestWait,
    }
    const { running, waiting, line } = attempts
    const width = this.#triesLeft(key)
    const mustWait = waiting.size > 0 || running.size >= width
    if (mustWait && waiting.size >= Math.min(line.room(width, longestWait), MOST_WAITING)) return TOO_MANY
    this.#open.set(key, attempts)
    state.attempts = attempts
    if (mustWait) {
      const timer = setTimeout(() => this.settle({ state }, false), longestWait).unref()
      line.add(state)
      return new Promise<Verdict>((resolve) => waiting.set(state, resolve)).finally(() => clearTimeout(timer))
    }
    running.set(state, performance.now())
    return undefined
  }

  /** Only the first call for a client counts. A success forgives nothing: it may be a neighbour's at the same address. */
  settle({ state }: Pick<Client<LoginState>, 'state'>, failed: boolean): void {
    const { attempts } = state
    if (!attempts) return
    state.attempts = undefined
    const stopWaiting = attempts.waiting.get(state)
    if (stopWaiting) {
      attempts.waiting.delete(state)
      attempts.line.remove(state)
      attempts.line.noteGivingUp(attempts.longestWait)
      stopWaiting(TOO_MANY)
    } else {
      attempts.line.measure(performance.now() - (attempts.running.get(state) ?? 0))
      attempts.running.delete(state)
      if (failed) this.#count(attempts)
    }
    this.#advance(attempts)
  }

  #recent(key: string): number[] {
    const since = performance.now() - this.#rule.within
    return this.#failures.get(key)?.filter((time) => time > since) ?? []
  }

  /** At least one, since a reload may have lowered the count. */
  #triesLeft(key: string): number {
    return Math.max(this.#rule.count - this.#recent(key).length, 1)
  }

  #count({ key, address, username }: Attempts): void {
    const times = [...this.#recent(key), performance.now()]
    if (times.length < this.#rule.count) {
      this.#failures.set(key, times, this.#rule.within)
    } else {
      this.#failures.delete(key)
      const tenant = username === undefined || username === WITHHELD ? undefined : this.tenantOf?.(username)
      this.#blocks.set(key, { username, tenant, address, reason: `${times.length} failed logins` }, this.#rule.block)
    }
  }

  #advance(attempts: Attempts): void {
    const { key, running, waiting, line } = attempts
    const verdict = this.#blocks.find(key) && BLOCKED
    const room = verdict ? Number.POSITIVE_INFINITY : this.#triesLeft(key)
    while (running.size < room) {
      const state = line.next()
      if (!state) break
      running.set(state, performance.now())
      waiting.get(state)?.(verdict)
      waiting.delete(state)
    }
    if (running.size === 0 && this.#open.get(key) === attempts) this.#open.delete(key)
  }
}
