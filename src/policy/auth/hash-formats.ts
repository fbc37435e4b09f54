// The stored forms of a password that name their own algorithm, and the most work that each may ask for.

/** Files with this many were always accepted. */
const MOST_MOSQUITTO_ITERATIONS = 10_000_000
// Each of these takes a second or two.
const MOST_PBKDF2_ITERATIONS = 2_000_000
const HIGHEST_BCRYPT_COST = 14
const MOST_ARGON2_KIB = 256 * 1024
const MOST_ARGON2_KIB_IN_ALL_PASSES = 1024 * 1024
const MOST_ARGON2_LANES = 64

/** bcrypt reads no further. */
export const BCRYPT_BYTES = 72
const DIGEST_BYTES = { sha1: 20, sha256: 32, sha512: 64 }
const SHORTEST_KEY = 16
const LONGEST_HASH = 1024

export type ParsedHash =
  | { kind: 'mosquitto'; iterations: number | undefined; salt: Buffer; key: Buffer }
  | { kind: 'pbkdf2'; digest: keyof typeof DIGEST_BYTES; iterations: number; salts: Buffer[]; key: Buffer }
  | { kind: 'bcrypt'; cost: number }
  | { kind: 'argon2id'; memorySize: number; iterations: number; parallelism: number; salt: Buffer; key: Buffer }

const BASE64 = '[A-Za-z0-9+/]+={0,2}'
const MOSQUITTO = new RegExp(`^\\$(?:6|7\\$([1-9]\\d*))\\$(${BASE64})\\$([A-Za-z0-9+/]{86}(?:==)?)$`)
const PBKDF2 = new RegExp(`^PBKDF2\\$(sha1|sha256|sha512)\\$([1-9]\\d*)\\$([^$]*)\\$(${BASE64})$`)
const BCRYPT = /^\$2[aby]\$(\d\d)\$[./A-Za-z0-9]{53}$/
const ARGON2ID = new RegExp(`^\\$argon2id\\$v=19\\$((?:[mtp]=[1-9]\\d*,?){3})\\$(${BASE64})\\$(${BASE64})$`)

const DAMAGED = 'is cut short or damaged'
const decode = (text = ''): Buffer => Buffer.from(text, 'base64')

function parseMosquitto(hash: string): ParsedHash | string {
  const [, rounds, salt, key] = MOSQUITTO.exec(hash) ?? []
  if (!key) return DAMAGED
  const iterations = rounds ? Number(rounds) : undefined
  if ((iterations ?? 0) > MOST_MOSQUITTO_ITERATIONS) return `has more than ${MOST_MOSQUITTO_ITERATIONS} iterations`
  return { kind: 'mosquitto', iterations, salt: decode(salt), key: decode(key) }
}

function parsePbkdf2(hash: string): ParsedHash | string {
  const [, name, rounds, salt = '', encodedKey] = PBKDF2.exec(hash) ?? []
  const key = decode(encodedKey)
  if (key.length < SHORTEST_KEY) return DAMAGED
  const digest = name as keyof typeof DIGEST_BYTES
  // All the rounds are run again for each digest's length of the key.
  const most = Math.floor(MOST_PBKDF2_ITERATIONS / Math.ceil(key.length / DIGEST_BYTES[digest]))
  if (Number(rounds) > most) return `has more than ${most} iterations`
  // Some writers encode the salt and some use its text as it stands, and the hash does not say which.
  const salts = [...(new RegExp(`^${BASE64}$`).test(salt) ? [decode(salt)] : []), Buffer.from(salt)]
  return { kind: 'pbkdf2', digest, iterations: Number(rounds), salts, key }
}

function parseBcrypt(hash: string): ParsedHash | string {
  const cost = Number(BCRYPT.exec(hash)?.[1] ?? 0)
  if (cost < 4) return DAMAGED
  if (cost > HIGHEST_BCRYPT_COST) return `has a bcrypt cost of ${cost}, and the highest is ${HIGHEST_BCRYPT_COST}`
  return { kind: 'bcrypt', cost }
}

function parseArgon2id(hash: string): ParsedHash | string {
  const [, settings = '', encodedSalt, encodedKey] = ARGON2ID.exec(hash) ?? []
  const setting = (name: string) => Number(new RegExp(`${name}=(\\d+)`).exec(settings)?.[1] ?? 0)
  const [memorySize, iterations, parallelism] = [setting('m'), setting('t'), setting('p')]
  const [salt, key] = [decode(encodedSalt), decode(encodedKey)]
  const isWhole = iterations > 0 && parallelism > 0 && memorySize >= 8 * parallelism
  if (!isWhole || salt.length < 8 || key.length < SHORTEST_KEY) return DAMAGED
  if (memorySize > MOST_ARGON2_KIB) return `needs more than ${MOST_ARGON2_KIB / 1024} MiB of memory for argon2id`
  if (parallelism > MOST_ARGON2_LANES) return `has more than ${MOST_ARGON2_LANES} lanes of argon2id`
  if (memorySize * iterations > MOST_ARGON2_KIB_IN_ALL_PASSES) {
    return `has an argon2id cost (m times t) above ${MOST_ARGON2_KIB_IN_ALL_PASSES}`
  }
  return { kind: 'argon2id', memorySize, iterations, parallelism, salt, key }
}

/** Whether this is meant as one of these forms. Neither hex nor base64 has a `$`. */
export const namesItsAlgorithm = (hash: string): boolean => hash.includes('$')

/** A string says why the hash cannot be checked, as the end of a sentence that quotes none of it. */
export function parseHash(hash: string): ParsedHash | string {
  if (hash === '') return 'is missing'
  if (/^\$[67]\$/.test(hash)) return parseMosquitto(hash)
  if (hash.length > LONGEST_HASH) return `is longer than ${LONGEST_HASH} characters`
  if (hash.startsWith('PBKDF2$')) return parsePbkdf2(hash)
  if (/^\$2[aby]\$/.test(hash)) return parseBcrypt(hash)
  if (hash.startsWith('$argon2id$')) return parseArgon2id(hash)
  return 'is not a $6$, $7$, bcrypt, argon2id or PBKDF2$ hash'
}
