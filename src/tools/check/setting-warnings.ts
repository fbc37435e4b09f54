import type { KeyPath } from '../../config/loaded.ts'
import { mayBringGrants } from '../../config/schema/auth.ts'
import type { Review, Warning, WarningCode } from './warning.ts'

/** The size of HS256's hash [RFC 7518, 3.2]. Whoever holds one token can search for a shorter secret offline. */
const SHORTEST_SECRET = 32

type Finding = [code: WarningCode, key: KeyPath, message: string]

function* ofTenants({ loaded: { config }, userAuthenticates }: Review): Generator<Finding> {
  const { tenants, acl, auth, limits } = config
  const bringsClaims = userAuthenticates || mayBringGrants(auth)
  if (!tenants) {
    if (limits.tenant && !userAuthenticates) {
      yield ['idle-setting', ['limits', 'tenant'], 'limits.tenant holds nobody back, since there is no tenants section']
    }
    return
  }
  if (tenants.prefix === '' && !acl && !bringsClaims) {
    const message = 'with an empty prefix and no acl, all tenants share all topics; add rules such as "${tenant}/#"'
    yield ['shared-topics', ['tenants', 'prefix'], message]
  }
  if (!tenants.from.includes('${') && !userAuthenticates) {
    const message =
      'tenants.from has no variable, so all clients share one tenant; for a claim or a column, write "${attributes.NAME}"'
    yield ['shared-topics', ['tenants', 'from'], message]
  }
  if (tenants.from.includes('${attributes.') && !bringsClaims && !auth?.certificate) {
    const message =
      'no client has attributes, so none has a tenant; they come from jwt, sql, http, certificate or a hook'
    yield ['idle-setting', ['tenants', 'from'], message]
  }
  if (!tenants.from.includes('${username}')) return
  for (const [index, entry] of tenants.exempt.entries()) {
    const { username = [], ...others } = typeof entry === 'string' ? { username: [entry] } : entry
    const open = Object.keys(others).length === 0 && username.find((name) => name.endsWith('*'))
    if (!open || tenants.match === undefined) continue
    const message = `"${open}" may also fit a username that names a tenant, and that client would see every tenant; list the names`
    yield ['claimable-exemption', ['tenants', 'exempt', index], message]
  }
}

function* ofAuth({ loaded: { config } }: Review): Generator<Finding> {
  const { jwt, sql, http, recheck } = config.auth ?? {}
  if (jwt?.from?.includes('cookie') && jwt.cookie === undefined) {
    yield ['idle-setting', ['auth', 'jwt', 'from'], 'no cookie is read until auth.jwt.cookie names one']
  }
  if (recheck && !sql && !http) {
    yield ['idle-setting', ['auth', 'recheck'], 'auth.recheck asks only sql and http again, and neither is set']
  }
  if (sql?.hash?.algorithm === 'plain') {
    yield ['weak-credentials', ['auth', 'sql', 'hash'], 'whoever can read the table can read every password']
  }
  if (jwt?.secret !== undefined && Buffer.byteLength(jwt.secret) < SHORTEST_SECRET) {
    yield [
      'weak-credentials',
      ['auth', 'jwt', 'secret'],
      `a secret of under ${SHORTEST_SECRET} bytes can be guessed from one token`,
    ]
  }
  if (http?.body && !/\$\{(password|cert_common_name)/.test(JSON.stringify(http))) {
    yield ['weak-credentials', ['auth', 'http'], 'the request holds no ${password}, so the service cannot check one']
  }
}

function* ofSchemas({ loaded: { config } }: Review): Generator<Finding> {
  const { tenants, schemas } = config
  const [lead = ''] = tenants?.prefix.split('${tenant}') ?? []
  for (const [index, { topic }] of schemas.entries()) {
    const key = ['schemas', index, 'topic']
    const subject = `${JSON.stringify(topic)} is taken literally`
    if (topic.includes('*'))
      yield ['literal-text', key, `${subject}: * is no wildcard; + stands for one level, and # for the rest`]
    else if (lead !== '' && topic.startsWith(lead) && tenants?.exempt.length === 0) {
      yield [
        'literal-text',
        key,
        `${subject}: schemas speak the topics that the device sees, without the tenant prefix`,
      ]
    }
  }
}

/** Settings outside the ACL that protect less than they seem to. */
export function settingWarnings(review: Review): Warning[] {
  const findings = [...ofTenants(review), ...ofAuth(review), ...ofSchemas(review)]
  return findings.map(([code, key, message]) => ({ code, place: review.loaded.locate(key), message }))
}
