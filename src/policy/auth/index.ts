import type { Hook } from '../../chain/hook.ts'
import { isRefusal } from '../../chain/refusal.ts'
import { forEachInTurns } from '../../runtime/turns.ts'
import type { BuiltIn } from '../built-in.ts'
import { Authenticator } from './authenticator.ts'
import { type AuthState, admit, credentialsOf, prove } from './login.ts'
import { isUnavailable } from './method.ts'
import { Pacer } from './pacer.ts'
import { Review } from './review.ts'
import { guardUnverifiedUsernames } from './unverified.ts'

export const auth: BuiltIn<AuthState> = ({ log, clients, userAuthenticates, brokerOf }) => {
  let current: Authenticator | undefined
  const nobody = new Authenticator()
  const inForce = () => current ?? nobody
  const review = new Review(inForce, log)
  const refusals = new Pacer()

  const hook: Hook<AuthState> = {
    async authConnect(client) {
      const credentials = credentialsOf(client)
      client.state.credentials = credentials
      client.state.login = new AbortController()
      const proof = await prove(credentials, inForce, { signal: client.state.login.signal })
      client.state.login = undefined
      // A queue may turn thousands away at once, and answering them all in one turn would hold up everyone else.
      if (isUnavailable(proof)) await refusals.next()
      if (isRefusal(proof)) return proof
      admit(client, proof)
      review.schedule(client)
    },
    onEnd(client) {
      client.state.ended = true
      client.state.login?.abort()
      review.end(client)
    },
  }

  /** A reload may bring the first rule that relies on usernames. */
  function holdTo(guard: Hook<AuthState>): void {
    void forEachInTurns([...clients()], (client) => {
      const verdict = guard.authConnect?.(client)
      if (isRefusal(verdict) && !verdict.shadow) client.disconnect(verdict.reason, { code: 'not-authorized' })
    })
  }

  return async (loaded) => {
    const config = loaded.config.auth
    if (!config) {
      const guard = userAuthenticates ? undefined : guardUnverifiedUsernames<AuthState>(loaded, brokerOf)
      return { hook: guard, commit: () => guard && holdTo(guard) }
    }
    const next = await Authenticator.prepare(config, loaded, () => void review.run(clients()), current, log)
    return {
      hook,
      commit() {
        const previous = current
        current = next
        next.commit(previous)
        if (next.admitsNobody) log.warn('auth names no method, so every client is refused')
        void review.run(clients(), !previous)
      },
      close: () => next.close(),
      forget(client) {
        if (!client) next.forget()
        else if (client.state.credentials) next.forget(client.state.credentials)
      },
    }
  }
}
