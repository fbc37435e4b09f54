import { open, readdir, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { ConfigError } from '../../config/problem.ts'
import { timeInName } from '../../observe/record/names.ts'

/** In milliseconds since 1970. Both ends belong to it. */
export interface Period {
  since?: number | undefined
  until?: number | undefined
}

export interface Listing {
  isDirectory: boolean
  /** In the order of reading. A pipe has no size. */
  files: { path: string; size: number | undefined }[]
  /** The files of a traffic log that end before the period. */
  earlier: string[]
}

const IS_RECORDING = /^[^.].*\.jsonl(\.gz)?$/i
const TAIL_SIZE = 65_536

const byName = new Intl.Collator('en', { numeric: true }).compare

/** The recordings that `path` stands for. Those of a traffic log that lie outside the period are known by their names. */
export async function listRecordings(path: string, { since = 0, until = Infinity }: Period): Promise<Listing> {
  const stats = path === '-' ? undefined : await stat(path)
  if (!stats?.isDirectory()) {
    return { isDirectory: false, files: [{ path, size: stats?.isFile() ? stats.size : undefined }], earlier: [] }
  }
  const all = new Set(await readdir(path))
  const found: { path: string; size: number; begunAt: number | undefined }[] = []
  // While gzip is at work, there are two of a file.
  const isCopy = (name: string): boolean => name.endsWith('.gz') && all.has(name.slice(0, -3))
  for (const name of [...all].filter((each) => IS_RECORDING.test(each) && !isCopy(each)).sort(byName)) {
    const file = await stat(join(path, name)).catch(() => undefined)
    const begunAt = timeInName(name.replace(/\.gz$/, ''))
    if (file?.isFile()) found.push({ path: join(path, name), size: file.size, begunAt })
  }
  if (found.length === 0) {
    throw new ConfigError({ place: { file: path }, message: 'this directory has no recording: no file ends in .jsonl' })
  }
  const endsEarlier = (index: number): boolean =>
    found[index]?.begunAt !== undefined && (found[index + 1]?.begunAt ?? since) < since
  const later = found.filter((_, index) => !endsEarlier(index))
  return {
    isDirectory: true,
    // The first is read in any case, for its header.
    files: later.filter(({ begunAt = 0 }, index) => index === 0 || begunAt <= until),
    earlier: found.filter((_, index) => endsEarlier(index)).map((file) => file.path),
  }
}

/** The time of a file's last line, where a look at its end shows that. */
export async function lastTimeIn(path: string): Promise<number | undefined> {
  const stats = path === '-' ? undefined : await stat(path)
  if (!stats?.isFile()) return undefined
  const handle = await open(path)
  try {
    const position = Math.max(0, stats.size - TAIL_SIZE)
    const { buffer, bytesRead } = await handle.read(Buffer.alloc(TAIL_SIZE), 0, TAIL_SIZE, position)
    const last = [...buffer.toString('latin1', 0, bytesRead).matchAll(/^\{"type":"\w+","time":(\d+),/gm)].at(-1)
    return last && Number(last[1])
  } finally {
    await handle.close()
  }
}
