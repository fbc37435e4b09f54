import { createHmac, randomBytes } from 'node:crypto'
import { type WorkOptions, WorkQueue } from '../../runtime/work-queue.ts'
import { HASH_THREADS, matchesHash, needsOwnThread } from './password-hash.ts'

const MOST_WAITING = 10_000

/** The thread pool is the whole process's, and also resolves names and reads files, which must not wait behind a flood. */
const onThreadPool = new WorkQueue(16, MOST_WAITING)
const onOwnThreads = new WorkQueue(HASH_THREADS, MOST_WAITING)
const decoyKey = randomBytes(32)

/** Waits its turn, and checks a password as `Credentials` holds it. Rejects where that could not be done in time. */
export function checkPassword(password: string, hash: string, options: WorkOptions): Promise<boolean> {
  const queue = needsOwnThread(hash) ? onOwnThreads : onThreadPool
  return queue.run(() => matchesHash(Buffer.from(password, 'latin1'), hash), options)
}

/** Always the same number below `count` for one name, so that unknown names blend in where hashes differ in cost. */
export const decoyIndex = (name: string, count: number): number =>
  createHmac('sha256', decoyKey).update(name).digest().readUInt32BE() % count
