import { isDeepStrictEqual } from 'node:util'
import type { Logger } from 'pino'
import type { Client } from '../../chain/client.ts'
import { isRefusal } from '../../chain/refusal.ts'
import { FoldedLog } from '../../runtime/folded-log.ts'
import { forEachInTurns } from '../../runtime/turns.ts'
import type { Authenticator } from './authenticator.ts'
import { type AuthState, credentialsOf, prove } from './login.ts'
import { isUnavailable } from './method.ts'
import { renew } from './renewal.ts'

/** How many clients of one method are handed to its work queue at a time. The rest cost only their place in a set. */
const AT_ONCE = 16
const FIRST_RETRY = 1000
const LONGEST_RETRY = 30_000
/** After "unavailable", so that a service that fails quickly is not asked about the whole fleet in one go. */
const PAUSE = 250
const WARN_EVERY = 60_000

type Connected = Client<AuthState>

/** A client that has to be verified again. */
interface Doubt {
  readonly client: Connected
  readonly basis: string
  readonly lane: Lane
  /** It is due under `auth.recheck`, and nothing that its proof rests on has changed. */
  readonly isRecheck?: boolean
  failures: number
  /** The batch in which it waits, the check that is under way, or the wait for the next try. */
  batch?: Set<Doubt>
  check?: AbortController
  retry?: NodeJS.Timeout
}

/** The doubts of one method, so that a slow service delays no other method's revocations. */
interface Lane {
  /** One for each reload. The latest goes first: a change to one user must not wait for an earlier change to all. */
  readonly batches: Set<Doubt>[]
  /** Retries and rechecks, in the order that they fell due. They wait for every batch. */
  readonly due: Set<Doubt>
  workers: number
  /** The log has said that this method is unavailable, and it has not answered since. */
  reported?: boolean
}

function takeNext({ batches, due }: Lane): Doubt | undefined {
  while (batches.at(-1)?.size === 0) batches.pop()
  const [doubt] = batches.at(-1) ?? due
  doubt?.batch?.delete(doubt)
  return doubt
}

/** Holds connected clients to the policy in force. Only those whose basis has changed, or whose recheck is due, cost any work. */
export class Review {
  readonly #inForce: () => Authenticator
  readonly #log: Logger
  readonly #lines: FoldedLog
  readonly #doubts = new Map<Connected, Doubt>()
  readonly #lanes = new Map<string, Lane>()
  #quietUntil = 0

  constructor(inForce: () => Authenticator, log: Logger) {
    this.#inForce = inForce
    this.#log = log
    this.#lines = new FoldedLog(log)
  }

  /** With `unproven`, the clients are from before there was any `auth`, and stay only if they are who they said. */
  async run(clients: Iterable<Connected>, unproven = false): Promise<void> {
    const batches = new Map<Lane, Set<Doubt>>()
    await forEachInTurns([...clients], (client) => {
      if (client.state.ended) return
      if (unproven && !client.state.credentials) {
        client.state.credentials = credentialsOf(client)
        client.state.proof = { account: { username: client.state.credentials.username }, basis: undefined }
      }
      const doubt = this.#examine(client)
      this.schedule(client)
      if (!doubt) return
      doubt.batch = batches.get(doubt.lane) ?? new Set()
      batches.set(doubt.lane, doubt.batch.add(doubt))
    })
    for (const [lane, batch] of batches) {
      lane.batches.push(batch)
      this.#startWorkers(lane)
    }
  }

  /** Starts, changes or stops a client's rechecks. The first comes at a random time, which spreads a fleet that came at once. */
  schedule(client: Connected): void {
    const { state } = client
    const authenticator = this.#inForce()
    const { recheck } = authenticator
    const applies =
      recheck && !state.ended && state.proof && state.credentials && authenticator.isRemote(state.credentials)
    const period = applies ? recheck : undefined
    if (period === state.recheck?.period) return
    clearTimeout(state.recheck?.timer)
    if (period === undefined) state.recheck = undefined
    else this.#recheckIn(client, Math.ceil(Math.random() * period), period)
  }

  /** The client has left. */
  end(client: Connected): void {
    clearTimeout(client.state.recheck?.timer)
    this.#settle(client)
  }

  #recheckIn(client: Connected, delay: number, period: number): void {
    const timer = setTimeout(() => {
      this.#recheckIn(client, period, period)
      this.#recheck(client)
    }, delay).unref()
    client.state.recheck = { period, timer }
  }

  #recheck(client: Connected): void {
    const { credentials, proof } = client.state
    const known = credentials && this.#inForce().know(credentials)
    // A changed basis is the business of the reload that changed it.
    if (!known || known.basis !== proof?.basis || this.#doubts.has(client)) return
    const lane = this.#laneOf(known.method.name)
    const doubt = { client, basis: known.basis, lane, isRecheck: true, failures: 0, batch: lane.due }
    this.#doubts.set(client, doubt)
    lane.due.add(doubt)
    if (lane.workers < AT_ONCE) void this.#work(lane)
  }

  #settle(client: Connected): void {
    const doubt = this.#doubts.get(client)
    if (!doubt) return
    this.#doubts.delete(client)
    doubt.batch?.delete(doubt)
    doubt.check?.abort()
    clearTimeout(doubt.retry)
  }

  /** Disconnects the client where that needs no verifying. Returns a doubt that is new. */
  #examine(client: Connected): Doubt | undefined {
    const { credentials, proof } = client.state
    if (!credentials || !proof) return undefined
    const authenticator = this.#inForce()
    const known = authenticator.know(credentials)
    if (!known) this.#revoke(client, 'the credentials are no longer known')
    // An id is judged on the identity that the client has: with another, it could not stay either.
    else if (proof.basis !== undefined && authenticator.checkId(credentials, proof.account)) {
      this.#revoke(client, 'the id is no longer allowed')
    } else if (known.basis !== this.#doubts.get(client)?.basis) {
      this.#settle(client)
      if (known.basis === proof.basis) return undefined
      const doubt = { client, basis: known.basis, lane: this.#laneOf(known.method.name), failures: 0 }
      this.#doubts.set(client, doubt)
      return doubt
    }
    return undefined
  }

  #laneOf(method: string): Lane {
    const lane = this.#lanes.get(method) ?? { batches: [], due: new Set(), workers: 0 }
    this.#lanes.set(method, lane)
    return lane
  }

  #startWorkers(lane: Lane): void {
    for (let idle = AT_ONCE - lane.workers; idle > 0; idle--) void this.#work(lane)
  }

  async #work(lane: Lane): Promise<void> {
    lane.workers++
    for (let doubt = takeNext(lane); doubt; doubt = takeNext(lane)) {
      const postponed = await this.#verifyAgain(doubt)
      // Even a check that waits for nothing lets the event loop go on.
      await new Promise((resolve) => (postponed ? setTimeout(resolve, PAUSE).unref() : setImmediate(resolve)))
    }
    lane.workers--
  }

  /** Resolves to whether it has to be tried again. */
  async #verifyAgain(doubt: Doubt): Promise<boolean> {
    const { client } = doubt
    const { credentials, proof } = client.state
    if (!credentials || !proof) return false
    doubt.check = new AbortController()
    const caller = { signal: doubt.check.signal, background: true }
    const renewed = await prove(credentials, this.#inForce, caller).catch(() => undefined)
    doubt.check = undefined
    if (this.#doubts.get(client) !== doubt) return false
    if (isUnavailable(renewed)) {
      this.#postpone(doubt, renewed.detail)
      return true
    }
    this.#settle(client)
    doubt.lane.reported = false
    const authenticator = this.#inForce()
    const valid = renewed && !isRefusal(renewed) ? renewed : undefined
    // Or the client would log in again on the strength of an older answer.
    if (!isDeepStrictEqual(valid?.account, proof.account)) authenticator.forget(credentials)
    const inPlace = authenticator.recheck !== undefined && authenticator.isRemote(credentials)
    if (valid && renew(client, proof.account, valid.account, inPlace)) {
      client.state.proof = valid
      return false
    }
    if (doubt.isRecheck) {
      const { rule, detail } = isRefusal(renewed)
        ? renewed
        : { rule: undefined, detail: 'its identity or grants have changed' }
      this.#lines.line('info', 'recheck failed', { clientId: client.id, username: client.username, rule, detail })
    }
    this.#revoke(client, 'the credentials are no longer valid')
    return false
  }

  #postpone(doubt: Doubt, reason: string | undefined): void {
    const { lane } = doubt
    const delay = Math.min(FIRST_RETRY * 2 ** doubt.failures++, LONGEST_RETRY)
    doubt.retry = setTimeout(() => {
      doubt.batch = lane.due.add(doubt)
      this.#startWorkers(lane)
    }, delay).unref()
    if (performance.now() < this.#quietUntil || (doubt.isRecheck && lane.reported)) return
    lane.reported = true
    this.#quietUntil = performance.now() + WARN_EVERY
    this.#log.warn({ clients: this.#doubts.size, reason }, 'connected clients cannot be verified again yet')
  }

  #revoke(client: Connected, reason: string): void {
    this.#settle(client)
    client.state.proof = undefined
    client.disconnect(reason, { code: 'not-authorized' })
  }
}
