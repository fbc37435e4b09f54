import type { Client } from '../../chain/client.ts'
import type { Hook } from '../../chain/hook.ts'
import { deny } from '../../chain/refusal.ts'
import type { LimitsConfig } from '../../config/schema/limits.ts'
import { ExpiringCache } from '../../runtime/cache.ts'
import { digestOf } from '../../runtime/digest.ts'
import type { Blocks } from '../bans/blocks.ts'
import type { BuiltIn } from '../built-in.ts'
import { listedId, listedUsername } from './listed-names.ts'

/** A device weighs `DEVICE_WEIGHT` and one for each login, so this is about 100,000 devices. */
const TABLE_SIZE = 2_000_000
const DEVICE_WEIGHT = 16

const BLOCKED = deny('too many logins in a short time', { code: 'banned', rule: 'flapping' })

type Rule = NonNullable<LimitsConfig['flapping']>

interface Login {
  /** The client id as its broker sees it. */
  device: string
  /** That, and the credentials that came with it. A block is for this, so it holds nobody who has others. */
  owner: string
}

interface FlappingState {
  login: Login | undefined
}

interface History {
  owner: string
  times: number[]
  /** Someone else has tried to take the id, and may be why the owner comes again. */
  excused: boolean
}

/** The recent logins of each device, for as long as they come with the same credentials. */
class LoginHistory {
  readonly #devices = new ExpiringCache<History>(TABLE_SIZE)

  /** Gives whether this login is the one that reaches the count. */
  count({ device, owner }: Login, { count, within }: Rule): boolean {
    const now = performance.now()
    const history = this.#devices.get(device)
    // Otherwise another user could take the id again and again, and the owner's reconnects would get it blocked.
    const own = history?.owner === owner ? history : undefined
    const times = own?.times.filter((time) => time > now - within) ?? []
    if (own?.excused) {
      own.excused = false
      return false
    }
    times.push(now)
    if (times.length >= count) this.#devices.delete(device)
    else this.#devices.set(device, { owner, times, excused: false }, within, DEVICE_WEIGHT + times.length)
    return times.length >= count
  }

  /** For a challenger that may displace the owner at the broker and yet never be counted, as by hanging up at once. */
  contest({ device, owner }: Login): void {
    const history = this.#devices.get(device)
    if (history && history.owner !== owner) history.excused = true
  }
}

/** What tells a client from another who uses its id. `named`: its username is proof enough, whichever token it came in. */
function credentialsOf({ username, password, certificate, headers, address }: Client, named: boolean): unknown[] {
  if (named && username !== undefined) return [username]
  const secrets = [password?.toString('latin1'), certificate?.fingerprint256, headers?.authorization, headers?.cookie]
  return [username, ...secrets, password?.length || certificate?.fingerprint256 ? undefined : address]
}

/** `limits.flapping`. It comes after `tenants`, and counts a login once the broker has accepted it. */
export const flapping =
  (blocks: Blocks): BuiltIn<FlappingState> =>
  ({ brokerOf, userAuthenticates }) => {
    let history: LoginHistory | undefined

    return ({ config: { auth, limits } }) => {
      const rule = limits.flapping
      function commit(): void {
        history = rule && (history ?? new LoginHistory())
        if (!rule) blocks.clear()
      }
      if (!rule) return { commit }
      // A broker, a hook or an HTTP service may go by the password alone, and let everyone use one username.
      const named = auth !== undefined && !auth.http && !userAuthenticates
      const hook: Hook<FlappingState> = {
        authConnect(client) {
          const id = client.upstream.id ?? client.id
          if (id === '') return undefined
          const device = digestOf(brokerOf(client.listener).url, id)
          // The secret of an enhanced authentication is in its AUTH packets, so each such login has an owner of its own.
          const unseen = !named && client.authenticationMethod !== undefined ? Math.random() : undefined
          const login = { device, owner: digestOf(device, credentialsOf(client as Client, named), unseen) }
          if (blocks.find(login.owner)) return BLOCKED
          client.state.login = login
          history?.contest(login)
          return undefined
        },
        authSession(client) {
          const { login } = client.state
          client.state.login = undefined
          if (!login || blocks.find(login.owner) || !history?.count(login, rule)) return
          const texts = {
            clientId: listedId(client.id),
            username: listedUsername(client.username, client),
            tenant: client.tenant,
            reason: `${rule.count} logins in a short time, the last from ${client.address}`,
          }
          blocks.set(login.owner, texts, rule.block)
        },
      }
      return { hook, commit }
    }
  }
