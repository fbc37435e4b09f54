import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { basename, join } from 'node:path'
import { ROOT } from '../../support/programs.ts'

export const deployPath = (path) => join(ROOT, 'deploy', path)
export const deployed = (path) => readFileSync(deployPath(path), 'utf8')

/** What mproxy may need after `shutdown.drain`: for the last session, its links, one hook's last call and its close, and the log. */
export const SECONDS_AFTER_DRAIN = 3 + 2 + 5 + 5 + 2

/** Writes or replaces the files of a volume as the kubelet does: each is a link through `..data`, which is swapped. */
export function project(folder, files) {
  mkdirSync(folder, { recursive: true })
  const data = join(folder, '..data')
  const previous = existsSync(data) && realpathSync(data)
  const next = mkdtempSync(join(folder, '..version-'))
  for (const [name, text] of Object.entries(files)) writeFileSync(join(next, name), text)
  symlinkSync(basename(next), `${data}_tmp`)
  renameSync(`${data}_tmp`, data)
  for (const name of Object.keys(files)) {
    if (!existsSync(join(folder, name))) symlinkSync(join('..data', name), join(folder, name))
  }
  if (previous) rmSync(previous, { recursive: true })
}
