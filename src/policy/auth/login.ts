import type { Client } from '../../chain/client.ts'
import { isRefusal, type Refusal } from '../../chain/refusal.ts'
import type { Caller } from '../../runtime/work-queue.ts'
import type { Authenticator } from './authenticator.ts'
import type { Account, Credentials } from './method.ts'

/** Who a client was found to be, and on what grounds. */
export interface Proof {
  readonly account: Account
  readonly basis: string | undefined
}

export interface AuthState {
  /** Kept, since later hooks may change the client's own, and a reload may have to verify them again. */
  credentials: Credentials
  /** Unset until the client is admitted. */
  proof: Proof | undefined
  /** Set while it logs in, and aborted if it leaves. */
  login: AbortController | undefined
  /** Set while `auth.recheck` applies to it. */
  recheck: { period: number; timer: NodeJS.Timeout } | undefined
  ended: boolean
}

export function credentialsOf(client: Client<AuthState>): Credentials {
  const { id, username, password } = client
  return { id, username: username || undefined, password: password?.toString('latin1') || undefined, peer: client }
}

/** The answer holds under the policy in force when it is given, even if a reload came while it was worked out. */
export async function prove(
  credentials: Credentials,
  inForce: () => Authenticator,
  caller: Caller,
): Promise<Proof | Refusal> {
  for (;;) {
    const basis = inForce().know(credentials)?.basis
    const account = await inForce().verify(credentials, caller)
    if (inForce().know(credentials)?.basis !== basis) continue
    if (isRefusal(account)) return account
    return inForce().checkId(credentials, account) ?? { account, basis }
  }
}

export function admit(client: Client<AuthState>, proof: Proof): void {
  const { username, attributes, grants, expiresAt } = proof.account
  client.state.proof = proof
  client.username = username
  if (proof.account.clientId !== undefined) client.id = proof.account.clientId
  if (client.state.credentials?.password === undefined) client.password = undefined
  if (attributes) client.attributes = { ...attributes }
  // A copy, so that the proof still shows whether a hook has changed them.
  if (grants) client.grants = [...grants]
  if (expiresAt !== undefined) client.expiresAt = expiresAt
}
