import type { Hook } from '../../chain/hook.ts'
import { isRefusal } from '../../chain/refusal.ts'
import type { BuiltIn } from '../built-in.ts'
import { Authenticator } from './authenticator.ts'
import { type AuthState, admit, credentialsOf, prove } from './login.ts'
import { Review } from './review.ts'
import { guardUnverifiedUsernames } from './unverified.ts'

export const auth: BuiltIn<AuthState> = ({ log, clients, userAuthenticates, brokerOf }) => {
  let current: Authenticator | undefined
  const nobody = new Authenticator()
  const inForce = () => current ?? nobody
  const review = new Review(inForce)

  const hook: Hook<AuthState> = {
    async authConnect(client) {
      const credentials = credentialsOf(client)
      client.state.credentials = credentials
      const proof = await prove(credentials, inForce)
      return isRefusal(proof) ? proof : admit(client, proof)
    },
    onEnd: (client) => review.forget(client),
  }

  /** Clients from before there was any `auth` stay only if they prove to be who they said. */
  function doubtEveryone(): void {
    for (const client of clients()) {
      const credentials = credentialsOf(client)
      client.state.credentials = credentials
      client.state.proof = { account: { username: credentials.username }, basis: undefined }
    }
  }

  /** A reload may bring the first rule that relies on usernames. */
  function holdTo(guard: Hook<AuthState>): void {
    for (const client of [...clients()]) {
      const verdict = guard.authConnect?.(client)
      if (isRefusal(verdict) && !verdict.shadow) client.disconnect(verdict.reason, { code: 'not-authorized' })
    }
  }

  return async (loaded) => {
    const config = loaded.config.auth
    if (!config) {
      const guard = userAuthenticates ? undefined : guardUnverifiedUsernames<AuthState>(loaded, brokerOf)
      return { hook: guard, commit: () => guard && holdTo(guard) }
    }
    const next = await Authenticator.prepare(config, loaded, () => review.run(clients()), current)
    return {
      hook,
      commit() {
        if (!current) doubtEveryone()
        current = next
        next.commit()
        if (next.admitsNobody) log.warn('auth names no method, so every client is refused')
        review.run(clients())
      },
    }
  }
}
