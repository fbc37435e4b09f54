import { pbkdf2, randomBytes, subtle, timingSafeEqual } from 'node:crypto'
import { availableParallelism } from 'node:os'
import { promisify } from 'node:util'
import { onFirstUse } from '../../runtime/first-use.ts'
import { Thread } from '../../runtime/thread.ts'
import { BCRYPT_BYTES, parseHash } from './hash-formats.ts'
import type { HashRequest } from './hash-worker.ts'

const KEY_BYTES = 64
/** Mosquitto 2.0 reads no other salt length. */
const SALT_BYTES = 12
/** As Mosquitto 2.1 writes. More would slow a whole fleet's reconnect. */
const ITERATIONS = 1000
// The least that OWASP's Password Storage Cheat Sheet recommends.
const BCRYPT_COST = 10
const ARGON2ID_COST = { memorySize: 19 * 1024, iterations: 2, parallelism: 1 }

export const HASH_THREADS = Math.min(availableParallelism(), 4)
const THREAD_IDLE = 30_000
const THREAD_TIMEOUT = 60_000

export type HashName = 'mosquitto' | 'bcrypt' | 'argon2id'

const loadLibrary = onFirstUse(() => import('hash-wasm'))
const freeThreads: Thread<HashRequest, boolean>[] = []

const stretch = (password: Buffer, salt: Buffer, iterations: number): Promise<Buffer> =>
  promisify(pbkdf2)(password, salt, iterations, KEY_BYTES, 'sha512')

/** Why `hash` cannot be checked, as the end of a sentence that quotes none of it; undefined when it can. */
export function hashProblem(hash: string): string | undefined {
  const parsed = parseHash(hash)
  return typeof parsed === 'string' ? parsed : undefined
}

/** Slow hashes get threads of their own: on Node's thread pool they would hold up name lookups and file reads. */
export const needsOwnThread = (hash: string): boolean => /^(\$2|\$argon2|PBKDF2)/.test(hash)

async function askThread(request: HashRequest): Promise<boolean> {
  const thread = freeThreads.pop() ?? new Thread(new URL('./hash-worker.ts', import.meta.url), {}, THREAD_IDLE)
  try {
    return await thread.ask(request, THREAD_TIMEOUT)
  } finally {
    freeThreads.push(thread)
  }
}

/** Computed off the main thread, and compared in constant time. The caller bounds how many run at once. */
export async function matchesHash(password: Buffer, hash: string): Promise<boolean> {
  const parsed = parseHash(hash)
  if (typeof parsed === 'string') return false
  if (parsed.kind !== 'mosquitto') return askThread({ password: password.toString('latin1'), hash })
  const { iterations, salt, key } = parsed
  const computed = iterations
    ? await stretch(password, salt, iterations)
    : Buffer.from(await subtle.digest('SHA-512', Buffer.concat([password, salt])))
  return timingSafeEqual(computed, key)
}

/** Why this hash cannot hold the password, as the end of a sentence; undefined when it can. */
export function passwordProblem(password: Buffer, name: HashName): string | undefined {
  if (name !== 'bcrypt' || password.length <= BCRYPT_BYTES) return undefined
  return `is longer than the ${BCRYPT_BYTES} bytes that bcrypt reads; use --hash argon2id`
}

export async function hashPassword(password: Buffer, name: HashName = 'mosquitto'): Promise<string> {
  if (name === 'mosquitto') {
    const salt = randomBytes(SALT_BYTES)
    const key = await stretch(password, salt, ITERATIONS)
    return `$7$${ITERATIONS}$${salt.toString('base64')}$${key.toString('base64')}`
  }
  const { argon2id, bcrypt } = await loadLibrary()
  const input = { password, salt: randomBytes(16), outputType: 'encoded' } as const
  return name === 'bcrypt'
    ? bcrypt({ ...input, costFactor: BCRYPT_COST })
    : argon2id({ ...input, ...ARGON2ID_COST, hashLength: 32 })
}
