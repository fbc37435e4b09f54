import type { LoadedConfig } from '../../config/loaded.ts'
import type { AuthConfig } from '../../config/schema/auth.ts'
import { compileMatcher } from '../matcher.ts'
import type { Account, Credentials, Method } from './method.ts'

const NOBODY: Account = { username: undefined }

export const offersNothing = ({ username, password }: Credentials): boolean => username === undefined && !password

export function anonymousMethod(config: AuthConfig['anonymous'], loaded: LoadedConfig): Method | undefined {
  if (!config) return undefined
  const fits = compileMatcher(config === true ? {} : config, {
    locate: (key) => loaded.locate(['auth', 'anonymous', ...key]),
    listeners: loaded.config.listeners,
  })
  const admits = ({ id, peer: { address, listenerName } }: Credentials) =>
    fits({ id, username: undefined, tenant: undefined, attributes: {}, address, listenerName })
  return {
    name: 'anonymous',
    basis: (credentials) => (offersNothing(credentials) && admits(credentials) ? 'anonymous' : undefined),
    verify: () => NOBODY,
  }
}
