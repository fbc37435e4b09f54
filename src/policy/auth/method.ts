import type { Grant, Peer } from '../../chain/client.ts'
import { deny, isRefusal, type Refusal } from '../../chain/refusal.ts'
import type { Caller } from '../../runtime/work-queue.ts'

/** What a client presented, before any hook changed it. An empty username or password counts as none. */
export interface Credentials {
  readonly id: string
  readonly username: string | undefined
  /** Its bytes as Latin-1 characters: a connection keeps this, and a Buffer costs more. */
  readonly password: string | undefined
  readonly peer: Peer
}

/** What a method has verified. */
export interface Account {
  readonly username: string | undefined
  /** Replaces the id that the client gave. */
  readonly clientId?: string | undefined
  readonly attributes?: Readonly<Record<string, unknown>> | undefined
  readonly grants?: readonly Grant[] | undefined
  /** In milliseconds, as `Date.now()` is. */
  readonly expiresAt?: number | undefined
}

export type Outcome = Account | Refusal

export interface Method {
  /** Its key in the config. */
  readonly name: string
  /**
   * Undefined where the method does not know this client. Otherwise a cheap stand-in for all that its answer rests on,
   * such as the user's hash: a connected client is verified again only when this has changed.
   */
  basis(credentials: Credentials): string | undefined
  /** Undefined where it has looked the client up and does not know it after all, so that the next method is asked. */
  verify(credentials: Credentials, caller?: Caller): Outcome | Promise<Outcome | undefined>
}

/** One reason for all, so that a stranger cannot tell which usernames exist. Only the log has `detail`. */
export const wrongCredentials = (rule: string | undefined, detail: string): Refusal =>
  deny('bad username or password', { code: 'bad-credentials', rule, detail })

export const unavailable = (rule: string, detail: string): Refusal =>
  deny('authentication is unavailable', { code: 'unavailable', rule, detail })

/** Nobody could judge the credentials, which says nothing against them. */
export const isUnavailable = (outcome: unknown): outcome is Refusal & { code: 'unavailable' } =>
  isRefusal(outcome) && outcome.code === 'unavailable'
