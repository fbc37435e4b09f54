import type { Hook } from '../../chain/hook.ts'
import { deny } from '../../chain/refusal.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import { ConfigError } from '../../config/problem.ts'
import type { MatcherConfig } from '../../config/schema/matcher.ts'
import type { PolicyContext } from '../built-in.ts'

function mentionsUsername(value: unknown): boolean {
  if (typeof value === 'string') return value.includes('${username}')
  return typeof value === 'object' && value !== null && Object.values(value).some(mentionsUsername)
}

const matchesUsernames = (matcher: string | MatcherConfig | undefined): boolean =>
  typeof matcher === 'string' || matcher?.username !== undefined

function tenantsUseUsernames({ config: { tenants } }: LoadedConfig): boolean {
  return tenants !== undefined && (mentionsUsername(tenants) || tenants.exempt.some(matchesUsernames))
}

function aclUsesUsernames(loaded: LoadedConfig): boolean {
  const { rules = [], file } = loaded.config.acl ?? {}
  if (rules.some(({ topics, when }) => matchesUsernames(when) || mentionsUsername(topics) || mentionsUsername(when)))
    return true
  return file !== undefined && /^[ \t]*(user[ \t]|pattern[ \t].*%u)/m.test(loaded.readText(file, ['acl', 'file']))
}

/** The section of the config that relies on usernames, if one does. */
export function reliesOnUsernames(loaded: LoadedConfig): 'tenants' | 'acl' | undefined {
  return tenantsUseUsernames(loaded) ? 'tenants' : aclUsesUsernames(loaded) ? 'acl' : undefined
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
export function guardUnverifiedUsernames<State extends object>(
  loaded: LoadedConfig,
  brokerOf: PolicyContext['brokerOf'],
): Hook<State> | undefined {
  const user = reliesOnUsernames(loaded)
  if (!user) return undefined
  requireOwnCredentials(loaded, user)
  const shadow = user === 'acl' && loaded.config.acl?.mode === 'shadow'
  const detail = `${user} relies on the username, and the broker would verify some other identity`
  return {
    authConnect({ authenticationMethod, username, listener }) {
      if (authenticationMethod !== undefined) {
        return deny('an authentication method is not supported', { code: 'bad-auth-method', detail, shadow })
      }
      // RabbitMQ reads VHOST:USER, so one user has many names, and a rule would know only one of them.
      if (username?.includes(':') && brokerOf(listener).kind === 'rabbitmq') {
        return deny('a username cannot name a virtual host', { rule: 'rabbitmq', detail, shadow })
      }
    },
  }
}
