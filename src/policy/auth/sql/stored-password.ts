import { createHash, timingSafeEqual } from 'node:crypto'
import type { DigestConfig } from '../../../config/schema/auth-sql.ts'
import type { WorkOptions } from '../../../runtime/work-queue.ts'
import { namesItsAlgorithm } from '../hash-formats.ts'
import { checkPassword } from '../password-check.ts'
import { hashProblem } from '../password-hash.ts'

/** A row's password: a hash that names its algorithm, or a bare digest of the password between two salts. */
export type StoredPassword = { hash: string } | { algorithm: string; prefix: Buffer; suffix: Buffer; digest: Buffer }

const DIGEST_BYTES = { md5: 16, sha1: 20, sha256: 32, sha512: 64 }
const NONE = Buffer.alloc(0)

const bytesOf = (value: unknown): Buffer => (Buffer.isBuffer(value) ? value : Buffer.from(String(value ?? '')))
const decode = (text: string): Buffer => Buffer.from(text, /^([0-9a-f]{2})+$/i.test(text) ? 'hex' : 'base64')

function selfNaming(hash: string): StoredPassword | string {
  return hashProblem(hash) ?? { hash }
}

/** A string says why it cannot be checked, as the end of a sentence that quotes none of it. */
export function readPassword(column: unknown, saltColumn: unknown, config?: DigestConfig): StoredPassword | string {
  const [bytes, salt] = [bytesOf(column), bytesOf(saltColumn)]
  if (bytes.length === 0) return 'is missing'
  if (config?.algorithm === 'plain') {
    return { algorithm: 'sha256', prefix: NONE, suffix: NONE, digest: createHash('sha256').update(bytes).digest() }
  }
  // A CHAR column comes padded with spaces.
  const text = bytes.toString().trim()
  const isRaw =
    config && Buffer.isBuffer(column) && bytes.length === DIGEST_BYTES[config.algorithm] && !/^[ -~]*$/.test(text)
  if (!isRaw && namesItsAlgorithm(text)) return selfNaming(text)
  if (!config) return 'does not name its algorithm; set auth.sql.hash'
  const { algorithm, iterations, salt: position } = config
  const digest = isRaw ? bytes : decode(text)
  if (iterations) {
    return selfNaming(['PBKDF2', algorithm, iterations, salt.toString('base64'), digest.toString('base64')].join('$'))
  }
  if (digest.length !== DIGEST_BYTES[algorithm]) return `is not a digest of ${algorithm}`
  if (salt.length > 0 && !position) return 'has a salt; set auth.sql.hash.salt to prefix or suffix'
  return { algorithm, prefix: position === 'prefix' ? salt : NONE, suffix: position === 'suffix' ? salt : NONE, digest }
}

/** A bare digest takes microseconds, which is less than handing it to a thread would. */
export async function matchesStored(password: string, stored: StoredPassword, options: WorkOptions): Promise<boolean> {
  if ('hash' in stored) return checkPassword(password, stored.hash, options)
  const { algorithm, prefix, suffix, digest } = stored
  return timingSafeEqual(
    createHash(algorithm).update(prefix).update(password, 'latin1').update(suffix).digest(),
    digest,
  )
}
