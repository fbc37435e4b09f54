import type { Client } from '../../chain/client.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import { namesCredential, WITHHELD, withoutTokens } from '../../runtime/text/credentials.ts'
import { splitTemplate, variablesOf } from '../template.ts'
import { tenancy } from '../tenants.ts'

const LONGEST_NAME = 128
/** As an API key has, and few usernames. */
const LONG_RANDOM_RUN = /(?=[\w+/=-]{0,127}\d)[\w+/=-]{32}/
const PARAMETER = /([\w-]+)[=:]/g

/** A copy, since a slice would keep all of a device's text alive. */
export function listedId(text: string): string {
  const shown = withoutTokens(text)
  return Buffer.from(shown.length > LONGEST_NAME ? `${shown.slice(0, LONGEST_NAME)}…` : shown).toString()
}

/** A username as a block may show it. Some devices send their secret in its place. */
export function listedUsername(
  username: string | undefined,
  { password, certificate }: Pick<Client, 'password' | 'certificate'>,
): string | undefined {
  if (!username) return undefined
  const mayBeSecret =
    username.length > LONGEST_NAME ||
    (password?.length ? password.toString() === username : !certificate) ||
    withoutTokens(username) !== username ||
    LONG_RANDOM_RUN.test(username) ||
    [...username.matchAll(PARAMETER)].some(([, name = '']) => namesCredential(name))
  return mayBeSecret ? WITHHELD : username
}

export type TenantOfUsername = (username: string) => string | undefined

/**
 * For a config in which the username alone decides the tenant. Otherwise a failed login has no tenant: a guesser could
 * claim its own, and then lift the block with that tenant's token.
 */
export function tenantOfUsername(loaded: LoadedConfig): TenantOfUsername | undefined {
  const { tenants } = loaded.config
  if (!tenants || variablesOf(splitTemplate(tenants.from)).some(({ name }) => name !== 'username')) return undefined
  const place = tenancy(loaded)
  return (username) => {
    const placement = place?.({ id: '', username, tenant: undefined, attributes: {}, address: '' })
    return placement?.kind === 'tenant' ? placement.tenant : undefined
  }
}
