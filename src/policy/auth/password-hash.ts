import { pbkdf2, randomBytes, subtle, timingSafeEqual } from 'node:crypto'
import { promisify } from 'node:util'

const KEY_BYTES = 64
/** Mosquitto 2.0 reads no other salt length. */
const SALT_BYTES = 12
/** As Mosquitto 2.1 writes. More would slow a whole fleet's reconnect. */
const ITERATIONS = 1000
const MOST_ITERATIONS = 10_000_000

const BASE64 = '[A-Za-z0-9+/]+={0,2}'
const HASH = new RegExp(`^\\$(?:6|7\\$([1-9]\\d*))\\$(${BASE64})\\$([A-Za-z0-9+/]{86}(?:==)?)$`)

const stretch = (password: Buffer, salt: Buffer, iterations: number): Promise<Buffer> =>
  promisify(pbkdf2)(password, salt, iterations, KEY_BYTES, 'sha512')

/** Why `hash` cannot be checked, as the end of a sentence that quotes none of it; undefined when it can. */
export function hashProblem(hash: string): string | undefined {
  const found = HASH.exec(hash)
  if (found) return Number(found[1]) > MOST_ITERATIONS ? `has more than ${MOST_ITERATIONS} iterations` : undefined
  if (hash === '') return 'is missing'
  return /^\$[67]\$/.test(hash) ? 'is cut short or damaged' : 'is not a $6$ or $7$ hash'
}

/** Both kinds are computed on the thread pool, and compared in constant time. */
export async function matchesHash(password: Buffer, hash: string): Promise<boolean> {
  const [, iterations, encodedSalt, key] = HASH.exec(hash) ?? []
  if (encodedSalt === undefined || key === undefined) return false
  const salt = Buffer.from(encodedSalt, 'base64')
  const computed = iterations
    ? await stretch(password, salt, Number(iterations))
    : Buffer.from(await subtle.digest('SHA-512', Buffer.concat([password, salt])))
  return timingSafeEqual(computed, Buffer.from(key, 'base64'))
}

export async function hashPassword(password: Buffer): Promise<string> {
  const salt = randomBytes(SALT_BYTES)
  const key = await stretch(password, salt, ITERATIONS)
  return `$7$${ITERATIONS}$${salt.toString('base64')}$${key.toString('base64')}`
}
