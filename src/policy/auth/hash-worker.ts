// The thread that computes the hashes which are slow on purpose.
import { pbkdf2Sync, timingSafeEqual } from 'node:crypto'
import { getPriority, setPriority } from 'node:os'
import { parentPort } from 'node:worker_threads'
import { argon2id, bcryptVerify } from 'hash-wasm'
import { BCRYPT_BYTES, parseHash } from './hash-formats.ts'

export interface HashRequest {
  /** Its bytes as Latin-1 characters. A small Buffer would be sent with the whole pool that it is cut from. */
  password: string
  hash: string
}

async function matches(password: Buffer, hash: string): Promise<boolean> {
  const parsed = parseHash(hash)
  if (typeof parsed === 'string' || parsed.kind === 'mosquitto') return false
  // The library takes no empty password, and a refusal has to cost the same work.
  const given = password.length > 0 ? password : Buffer.from(' ')
  if (parsed.kind === 'bcrypt') {
    const read = given.subarray(0, BCRYPT_BYTES)
    // It would stop reading at a zero byte.
    return (await bcryptVerify({ password: read, hash })) && given === password && !read.includes(0)
  }
  const { key, iterations } = parsed
  if (parsed.kind === 'pbkdf2') {
    const { digest, salts } = parsed
    return salts.some((salt) => timingSafeEqual(pbkdf2Sync(password, salt, iterations, key.length, digest), key))
  }
  const computed = await argon2id({ ...parsed, password: given, hashLength: key.length, outputType: 'binary' })
  return timingSafeEqual(computed, key) && given === password
}

// Connected clients' traffic comes before a flood of logins. Only on Linux does a thread have a priority of its own.
if (parentPort && process.platform === 'linux') {
  try {
    setPriority(Math.min(getPriority() + 5, 19))
  } catch {
    // A sandbox may forbid it, and the hashes are right all the same.
  }
}

parentPort?.on('message', async ({ password, hash }: HashRequest) => {
  parentPort?.postMessage(await matches(Buffer.from(password, 'latin1'), hash))
})
