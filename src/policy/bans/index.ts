import type { Client } from '../../chain/client.ts'
import type { Hook, Verdict } from '../../chain/hook.ts'
import { deny } from '../../chain/refusal.ts'
import { onFirstUse } from '../../runtime/first-use.ts'
import { forEachInTurns } from '../../runtime/turns.ts'
import type { BuiltIn } from '../built-in.ts'
import type { Identity } from '../template.ts'
import { type Ban, BanError, type BanRequest, checkedTexts } from './ban.ts'
import type { BanFile } from './ban-file.ts'
import type { Change } from './ban-lines.ts'
import { BanTable, matcherOf } from './ban-table.ts'
import { type Blocks, newBanId } from './blocks.ts'

export { type Ban, BanError, type BanRequest } from './ban.ts'

/** Of those that name a tenant, and again of those that name none. */
const MOST_BANS = 200_000
/** Of a tenant's own tokens, and again of the others, so that a tenant cannot keep the others from banning its clients. */
const MOST_PER_TENANT = 10_000
const LONGEST_BAN = 100 * 365 * 864e5

/** All that a device is told. */
const BANNED = 'banned'

const loadBanFile = onFirstUse(() => import('./ban-file.ts'))

/** The operators' bans, and the blocks that limits have set. */
export interface Bans {
  /** Resolves once the ban is stored and those who fit it are disconnected. Rejects with a BanError. */
  add(request: BanRequest): Promise<{ ban: Ban; disconnected: number }>
  /** Undefined where there is no such ban. Rejects with a BanError. */
  remove(id: string): Promise<Ban | undefined>
  get(id: string): Ban | undefined
  /** The bans, the oldest first, and then the blocks. It may be read in turns. */
  list(): Iterable<Ban>
  /** An operator's ban that this client fits. */
  find(client: Identity): Ban | undefined
}

interface BanState {
  /** Authentication, the hooks and `tenants` have said who the client is. */
  identified: boolean
}

/** Without the ban's reason: a tenant sees its clients' refusals, also those for a ban that it did not set. */
const refusal = (ban: Ban | undefined): Verdict => ban && deny(BANNED, { code: 'banned', rule: ban.id })

function banOf(request: BanRequest): Ban {
  const ban: Ban = { id: newBanId(), kind: 'ban', ...checkedTexts(request), createdAt: Date.now() }
  const lasts = request.for
  if (lasts === undefined) return ban
  if (typeof lasts === 'number' && lasts > 0 && lasts <= LONGEST_BAN) {
    return { ...ban, expiresAt: ban.createdAt + Math.ceil(lasts) }
  }
  throw new BanError('invalid', 'for: expected a duration of more than 0 and at most 100 years')
}

/** Holds the bans, and has the two built-ins that enforce them. */
export class BanService implements Bans {
  readonly #table = new BanTable()
  readonly #blocks: readonly Blocks[]
  /** The bans that are being stored. They count against the bounds already. */
  readonly #adding = new BanTable()
  readonly #removing = new Map<string, Promise<unknown>>()
  #file: BanFile | undefined
  #clients: () => Iterable<Client<BanState>> = () => []

  constructor(blocks: readonly Blocks[]) {
    this.#blocks = blocks
  }

  /** First in the chain, so that a banned address costs no login. */
  readonly byAddress: BuiltIn = () => {
    const hook: Hook = { authConnect: ({ address }) => refusal(this.#table.findByAddress(address)) }
    return () => ({ hook })
  }

  /** After all that says who a client is. */
  readonly byIdentity: BuiltIn<BanState> = ({ log, clients }) => {
    this.#clients = clients
    const check = (client: Client<BanState>): Verdict => {
      client.state.identified = true
      return refusal(this.#table.find(client))
    }
    // Asked again at the CONNACK, since the broker may have assigned the id.
    const hook: Hook<BanState> = { authConnect: check, authSession: check }
    return async ({ config, locate }) => {
      // Only a restart changes `bans.file`, so this happens at the start.
      if (config.bans?.file !== undefined && !this.#file) {
        const file = new (await loadBanFile()).BanFile(config.bans.file, this.#table, log)
        await file.load(locate(['bans', 'file']))
        this.#file = file
      }
      return { hook, close: () => this.#close() }
    }
  }

  async add(request: BanRequest): Promise<{ ban: Ban; disconnected: number }> {
    const ban = banOf(request)
    this.#requireRoom(ban)
    this.#adding.add(ban)
    let disconnecting: Promise<number> | undefined
    try {
      await this.#change({ type: 'ban', ban }, () => {
        this.#adding.delete(ban.id)
        disconnecting = this.#disconnect(ban)
      })
    } finally {
      this.#adding.delete(ban.id)
    }
    return { ban, disconnected: (await disconnecting) ?? 0 }
  }

  async remove(id: string): Promise<Ban | undefined> {
    // Of two who lift the same ban, only one has done so.
    while (this.#removing.has(id)) await this.#removing.get(id)
    const ban = this.#table.get(id)
    if (!ban) return this.#blocks.map((blocks) => blocks.remove(id)).find(Boolean)
    const removal = this.#change({ type: 'unban', id }).finally(() => this.#removing.delete(id))
    this.#removing.set(id, Promise.allSettled([removal]))
    await removal
    return ban
  }

  get(id: string): Ban | undefined {
    return this.#table.get(id) ?? this.#blocks.map((blocks) => blocks.get(id)).find(Boolean)
  }

  *list(): Generator<Ban> {
    yield* this.#table.list()
    for (const blocks of this.#blocks) yield* blocks.list()
  }

  find(client: Identity): Ban | undefined {
    return this.#table.find(client)
  }

  #requireRoom({ tenant, byTenant }: Ban): void {
    const count = (of: (table: BanTable) => number): number => of(this.#table) + of(this.#adding)
    if (tenant !== undefined && count((table) => table.countOf(tenant, byTenant)) >= MOST_PER_TENANT) {
      throw new BanError('full', `this tenant has ${MOST_PER_TENANT} such bans, which is the most; lift some`)
    }
    if (count(({ size, withTenant }) => (tenant === undefined ? size - withTenant : withTenant)) >= MOST_BANS) {
      throw new BanError('full', 'there is no room for another ban; lift some')
    }
  }

  async #change(change: Change, applied = (): void => {}): Promise<void> {
    if (this.#file) return this.#file.write(change, applied)
    if (change.type === 'ban') this.#table.add(change.ban)
    else this.#table.delete(change.id)
    applied()
  }

  /** A client that is still logging in has only claimed a name, and meets the ban when it has one. */
  async #disconnect(ban: Ban): Promise<number> {
    const fits = matcherOf(ban)
    const byAddress = (ban.clientId ?? ban.username ?? ban.tenant) === undefined
    let count = 0
    await forEachInTurns(this.#clients(), (client) => {
      if (!fits(client) || !(byAddress || client.state.identified) || !this.#table.get(ban.id)) return
      client.disconnect(BANNED, { code: 'banned' })
      count++
    })
    return count
  }

  async #close(): Promise<void> {
    await this.#file?.close()
    this.#table.close()
    this.#adding.close()
  }
}
