import { network } from '../../config/schema/values.ts'

/** A ban applies to each client that fits all the keys that it has. */
export interface BanKeys {
  clientId?: string | undefined
  username?: string | undefined
  tenant?: string | undefined
  /** An IP address or a network. */
  address?: string | undefined
}

export interface BanRequest extends BanKeys {
  /** In milliseconds. Without it, the ban lasts until it is lifted. */
  for?: number | undefined
  reason?: string | undefined
  by?: string | undefined
  /** The tenant of the token that sets it. A tenant's tokens can lift only the bans that have their tenant here. */
  byTenant?: string | undefined
}

/** An operator's ban, or a block that a limit has set. Times are in milliseconds since 1970. */
export interface Ban extends Readonly<BanKeys> {
  readonly id: string
  readonly kind: 'ban' | 'failed-logins' | 'flapping'
  readonly reason?: string | undefined
  readonly by?: string | undefined
  readonly byTenant?: string | undefined
  readonly createdAt: number
  readonly expiresAt?: number | undefined
}

/** `invalid`: the request is wrong. `full`: there is no room for another ban. `storage`: `bans.file` cannot be written. */
export type BanErrorCode = 'invalid' | 'full' | 'storage'

/** Its message names no path and no other tenant, so whoever asked may see it. */
export class BanError extends Error {
  override readonly name = 'BanError'
  readonly code: BanErrorCode

  constructor(code: BanErrorCode, message: string) {
    super(message)
    this.code = code
  }
}

export const LONGEST_TEXT = 1024
const KEYS = ['clientId', 'username', 'tenant', 'address'] as const
export const TEXT_FIELDS = [...KEYS, 'reason', 'by', 'byTenant'] as const

export type BanTexts = Pick<Ban, (typeof TEXT_FIELDS)[number]>

/** The keys, `reason` and `by` of a request or a stored line, without those that are unset. Throws a BanError. */
export function checkedTexts(source: Partial<Record<keyof BanTexts, unknown>>): BanTexts {
  const texts: Partial<Record<keyof BanTexts, string>> = {}
  for (const name of TEXT_FIELDS) {
    const value = source[name]
    if (value === undefined || (value === '' && name === 'reason')) continue
    if (typeof value !== 'string' || value === '' || value.length > LONGEST_TEXT) {
      throw new BanError('invalid', `${name}: expected a text of 1 to ${LONGEST_TEXT} characters`)
    }
    texts[name] = value
  }
  if (KEYS.every((key) => texts[key] === undefined)) {
    throw new BanError('invalid', 'a ban needs at least one of clientId, username, tenant and address')
  }
  if (texts.address !== undefined && !network.safeParse(texts.address).success) {
    throw new BanError('invalid', 'address: expected an IP address or a network such as 10.0.0.0/8')
  }
  return texts
}

export const hasExpired = ({ expiresAt }: Ban, now = Date.now()): boolean => expiresAt !== undefined && expiresAt <= now
