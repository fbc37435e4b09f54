import { type FileHandle, lstat, open, readFile, realpath, rename, rm, stat } from 'node:fs/promises'
import { setTimeout } from 'node:timers/promises'
import { ConfigError } from '../../config/problem.ts'
import { decodeText } from '../../config/text.ts'
import { splitLine } from './password-lines.ts'

const PRIVATE = 0o600
const LOCK_WAIT = 5000
const LONGEST_USERNAME = 65_535
/** A running proxy takes an empty file for one cut short. Without the colon, mosquitto_passwd would call this corrupt. */
const NO_USERS = '# No users: add one with mproxy passwd'

export type Change = 'added' | 'changed' | 'deleted'

/** Why a password file cannot hold this name, as the end of a sentence; undefined when it can. */
export function usernameProblem(username: string): string | undefined {
  if (username === '') return 'is empty'
  if (username.includes(':')) return 'holds a colon'
  if (username.startsWith('#')) return 'starts with #, as a comment does'
  if (username !== username.trim()) return 'starts or ends with a space'
  if (/[\p{Cc}\p{Cs}]/u.test(username)) return 'holds a control character'
  return Buffer.byteLength(username) > LONGEST_USERNAME ? `is longer than ${LONGEST_USERNAME} bytes` : undefined
}

/** Every other line stays as it is, a broken one too, so that a file can be mended one user at a time. */
function edited(text: string, username: string, hash: string | undefined): { text: string; found: boolean } {
  const lines = text === '' ? [] : text.replace(/\n$/, '').split('\n')
  const isOwn = (line: string) => splitLine(line)?.username === username
  const at = lines.findIndex(isOwn)
  const kept = lines.filter((line) => !isOwn(line))
  if (hash !== undefined) kept.splice(at === -1 ? kept.length : at, 0, `${username}:${hash}`)
  const body = kept.filter((line) => line !== NO_USERS).join('\n')
  return { text: `${body.trim() === '' ? NO_USERS : body}\n`, found: at !== -1 }
}

/** The new file doubles as the lock, so that two runs at once lose no user. */
async function lock(draft: string): Promise<FileHandle> {
  for (const deadline = performance.now() + LOCK_WAIT; ; await setTimeout(20)) {
    try {
      return await open(draft, 'wx', PRIVATE)
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error
      if (performance.now() < deadline) continue
      throw new ConfigError({ place: { file: draft }, message: 'another run holds this lock; if none does, remove it' })
    }
  }
}

const exists = (file: string): Promise<boolean> => lstat(file).then(Boolean, () => false)

/**
 * Sets a user's hash, or without one deletes the user. A reader sees the old file or the new one, never a part. The file
 * keeps its owner and mode, and a link to it stays a link.
 */
export async function editPasswordFile(
  name: string,
  username: string,
  hash: string | undefined,
): Promise<{ change: Change; mode: number }> {
  const file = (await exists(name)) ? await realpath(name) : name
  const refuse = (message: string) => new ConfigError({ place: { file }, message })
  const draft = `${file}.lock`
  const handle = await lock(draft)
  try {
    const old = (await exists(file)) ? await stat(file) : undefined
    if (old && !old.isFile()) throw refuse('this is not a regular file')
    const { text, found } = edited(old ? decodeText(await readFile(file), file) : '', username, hash)
    if (hash === undefined && !found) throw refuse(old ? 'there is no such user' : 'there is no such file')
    const mode = old ? old.mode & 0o777 : PRIVATE
    if (old) await handle.chown(old.uid, old.gid)
    await handle.chmod(mode)
    await handle.writeFile(text)
    await handle.sync()
    await rename(draft, file)
    return { change: hash === undefined ? 'deleted' : found ? 'changed' : 'added', mode }
  } catch (error) {
    await rm(draft, { force: true })
    throw error
  } finally {
    await handle.close()
  }
}
