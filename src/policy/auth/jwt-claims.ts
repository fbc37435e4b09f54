import type { JWTPayload } from 'jose'
import type { LoadedConfig } from '../../config/loaded.ts'
import { stringProblem } from '../../wire/encode.ts'
import { attributeReader } from '../attribute-path.ts'
import { parseConditions } from '../matcher.ts'
import { ATTRIBUTE_PREFIX } from '../template.ts'
import { OVER_LIMIT, startCounting, stopCounting } from '../work-limit.ts'
import { parseGrants } from './grants.ts'
import { type Credentials, type Outcome, wrongCredentials } from './method.ts'

export type JwtConfig = NonNullable<NonNullable<LoadedConfig['config']['auth']>['jwt']>

/** Returns what makes an account of a verified token's claims. Throws a ConfigError. */
export function accountReader(config: JwtConfig, { locate }: LoadedConfig) {
  const readName = attributeReader(config.username)
  const required = parseConditions(
    { attributes: config.claims },
    { locate: ([, ...key]) => locate(['auth', 'jwt', 'claims', ...key]) },
  )

  function claimsProblem(attributes: JWTPayload, username: string, { id, peer }: Credentials): string | undefined {
    const identity = { id, username, tenant: undefined, attributes, address: peer.address }
    startCounting()
    try {
      const claim = required.find((each) => !each.holds(identity))?.field.name.slice(ATTRIBUTE_PREFIX.length)
      return claim === undefined ? undefined : `the token’s "${claim}" claim does not match auth.jwt.claims`
    } catch (error) {
      if (error !== OVER_LIMIT) throw error
      return 'matching the token against auth.jwt.claims takes too much work'
    } finally {
      stopCounting()
    }
  }

  return (claims: JWTPayload, credentials: Credentials): Outcome => {
    const { acl, ...attributes } = claims
    const name = readName(attributes)
    const username = Number.isSafeInteger(name) ? String(name) : name
    if (typeof username !== 'string' || username === '' || stringProblem(username)) {
      return wrongCredentials('jwt', `the token has no username in its "${config.username}" claim`)
    }
    const { grants, problem = claimsProblem(claims, username, credentials) } = parseGrants(acl, claims.client_attrs)
    if (problem) return wrongCredentials('jwt', problem)
    const expiresAt = claims.exp === undefined ? undefined : claims.exp * 1000 + (config.leeway ?? 0)
    return { username, attributes, grants, expiresAt }
  }
}
