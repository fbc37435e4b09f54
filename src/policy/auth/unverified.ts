import type { Hook } from '../../chain/hook.ts'
import { deny } from '../../chain/refusal.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import { ConfigError } from '../../config/problem.ts'
import type { MatcherConfig } from '../../config/schema/acl.ts'

const mentionsUsername = (value: unknown): boolean => JSON.stringify(value).includes('${username}')
const matchesUsernames = (matcher: string | MatcherConfig | undefined): boolean =>
  typeof matcher === 'string' || matcher?.username !== undefined

function tenantsUseUsernames({ config: { tenants } }: LoadedConfig): boolean {
  return tenants !== undefined && (mentionsUsername(tenants) || tenants.exempt.some(matchesUsernames))
}

function aclUsesUsernames(loaded: LoadedConfig): boolean {
  const { rules = [], file } = loaded.config.acl ?? {}
  if (rules.some(({ topics, when }) => mentionsUsername([topics, when]) || matchesUsernames(when))) return true
  return file !== undefined && /^[ \t]*(user[ \t]|pattern[ \t].*%u)/m.test(loaded.readText(file, ['acl', 'file']))
}

function requireOwnCredentials({ config, locate }: LoadedConfig, user: string): void {
  for (const [index, listener] of config.listeners.entries()) {
    const broker = listener.broker ?? config.broker
    const replaced = (['username', 'password'] as const).find((key) => broker[key] !== undefined)
    if (!replaced) continue
    throw new ConfigError({
      place: locate([...(listener.broker ? ['listeners', index] : []), 'broker', replaced]),
      message: `with broker.${replaced} set, nobody verifies the usernames that ${user} relies on; add auth, or an authConnect hook`,
    })
  }
}

/**
 * For a proxy that authenticates nobody itself. A policy may then rely on usernames only if the broker is shown the same
 * username and password, and is asked to verify just those. Throws a ConfigError where it is not shown them.
 */
export function guardUnverifiedUsernames<State extends object>(loaded: LoadedConfig): Hook<State> | undefined {
  const user = tenantsUseUsernames(loaded) ? 'tenants' : aclUsesUsernames(loaded) ? 'acl' : undefined
  if (!user) return undefined
  requireOwnCredentials(loaded, user)
  const refusal = deny('an authentication method is not supported', {
    code: 'bad-auth-method',
    detail: `${user} relies on the username, and the broker would verify some other identity`,
    shadow: user === 'acl' && loaded.config.acl?.mode === 'shadow',
  })
  return { authConnect: ({ authenticationMethod }) => (authenticationMethod === undefined ? undefined : refusal) }
}
