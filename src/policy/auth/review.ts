import { isDeepStrictEqual } from 'node:util'
import type { Client } from '../../chain/client.ts'
import { isRefusal } from '../../chain/refusal.ts'
import type { Authenticator } from './authenticator.ts'
import { type AuthState, prove } from './login.ts'
import type { Account } from './method.ts'

/** With the half second for which a changed file must be still, a revocation takes less than two. */
const DEADLINE = 750
const AT_ONCE = 8

const sameIdentity = (one: Account, other: Account): boolean =>
  one.username === other.username &&
  isDeepStrictEqual({ ...one.attributes }, { ...other.attributes }) &&
  isDeepStrictEqual(one.grants, other.grants)

/** Holds connected clients to the policy in force. Only those whose basis has changed cost any work. */
export class Review {
  readonly #inForce: () => Authenticator
  /** The clients that wait for a verdict or are being verified. */
  readonly #doubted = new Set<Client<AuthState>>()
  readonly #waiting = new Set<Client<AuthState>>()
  #workers = 0

  constructor(inForce: () => Authenticator) {
    this.#inForce = inForce
  }

  run(clients: Iterable<Client<AuthState>>): void {
    const authenticator = this.#inForce()
    const batch: Client<AuthState>[] = []
    for (const client of [...clients]) {
      const { credentials, proof } = client.state
      if (!credentials || !proof || this.#doubted.has(client)) continue
      const basis = authenticator.basis(credentials)
      if (basis === undefined) this.#revoke(client, 'the credentials are no longer known')
      else if (basis !== proof.basis) batch.push(client)
      else if (authenticator.checkId(credentials, proof.account)) this.#revoke(client, 'the id is no longer allowed')
    }
    if (batch.length === 0) return
    for (const client of batch) {
      this.#doubted.add(client)
      this.#waiting.add(client)
    }
    setTimeout(() => {
      for (const client of batch)
        if (this.#doubted.has(client)) this.#revoke(client, 'the credentials must be verified again')
    }, DEADLINE).unref()
    for (let idle = AT_ONCE - this.#workers; idle > 0; idle--) void this.#work()
  }

  forget(client: Client<AuthState>): void {
    this.#doubted.delete(client)
    this.#waiting.delete(client)
  }

  async #work(): Promise<void> {
    this.#workers++
    for (const client of this.#waiting) {
      this.#waiting.delete(client)
      const holds = await this.#verifyAgain(client).catch(() => false)
      if (this.#doubted.delete(client) && !holds) this.#revoke(client, 'the credentials are no longer valid')
    }
    this.#workers--
  }

  async #verifyAgain(client: Client<AuthState>): Promise<boolean> {
    const { credentials, proof } = client.state
    if (!credentials || !proof) return false
    const renewed = await prove(credentials, this.#inForce)
    // Its tenant and what hooks made of it rest on the old identity, so a client whose identity differs must reconnect.
    if (isRefusal(renewed) || !sameIdentity(renewed.account, proof.account)) return false
    const { expiresAt = Number.POSITIVE_INFINITY } = renewed.account
    if (expiresAt < (client.expiresAt?.getTime() ?? Number.POSITIVE_INFINITY)) client.expiresAt = expiresAt
    client.state.proof = renewed
    return true
  }

  #revoke(client: Client<AuthState>, reason: string): void {
    this.forget(client)
    client.state.proof = undefined
    client.disconnect(reason, { code: 'not-authorized' })
  }
}
