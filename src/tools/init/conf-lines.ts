import { readdirSync, readFileSync, realpathSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { causeOf } from '../../config/files.ts'
import { ConfigError, formatPlace, type Place } from '../../config/problem.ts'
import { decodeText } from '../../config/text.ts'
import type { Paths } from './paths.ts'

const MAX_SIZE = 4 * 2 ** 20

/** One line of a mosquitto.conf. As in Mosquitto, the value is the rest of the line: it has no quotes and no comment. */
export interface Setting {
  name: string
  value: string
  place: Place
}

export const problemAt = ({ place }: Setting, message: string): ConfigError => new ConfigError({ place, message })

export const wordsOf = ({ value }: Setting): string[] => value.split(/[ \t]+/)

export function flagOf(setting: Setting | undefined): boolean | undefined {
  if (!setting) return undefined
  const [word] = wordsOf(setting)
  if (word === 'true' || word === '1') return true
  if (word === 'false' || word === '0') return false
  throw problemAt(setting, `${setting.name} must be true or false`)
}

export function integerOf(setting: Setting, least: number, most: number): number {
  const [word = ''] = wordsOf(setting)
  if (/^[-+]?\d+$/.test(word) && Number(word) >= least && Number(word) <= most) return Number(word)
  throw problemAt(setting, `${setting.name} needs a whole number from ${least} to ${most}`)
}

export function parseSettings(bytes: Buffer, file: string): Setting[] {
  // Mosquitto skips a comment in any code page, and up to the next line feed, whatever else is in it.
  const raw = bytes.toString('latin1')
  const bare = raw.includes('\0') ? raw : raw.replace(/(^|\n)#[^\n]*/g, '$1')
  const loneReturn = bare.replaceAll('\0', '').search(/\r[^\r\n]/)
  if (loneReturn !== -1 || /^#[^\n]*\r[^\r\n][^\n]*$/.test(raw)) {
    const message = 'a line ends in a carriage return alone, which Mosquitto does not take for a line end; use LF'
    throw new ConfigError({ place: { file }, message })
  }
  return decodeText(Buffer.from(bare, 'latin1'), file)
    .split('\n')
    .flatMap((text, index) => {
      const [, name = '', rest = ''] = /^[ \t]*([^ \t]*)[ \t]*(.*)$/s.exec(text) ?? []
      if (name === '' || name.startsWith('#')) return []
      let end = rest.length
      while (rest[end - 1] === ' ' || rest[end - 1] === '\t') end--
      return [{ name, value: rest.slice(0, end), place: { file, line: index + 1 } }]
    })
}

function attempt<Result>(file: string, place: Place | undefined, read: () => Result): Result {
  try {
    return read()
  } catch (error) {
    throw new ConfigError({ place, message: `cannot read ${formatPlace({ file })}: ${causeOf(error)}` })
  }
}

export const readBytes = (file: string, namedAt?: Place): Buffer =>
  attempt(file, namedAt, () => {
    const stats = statSync(file)
    if (!stats.isFile()) throw new Error('it is not a regular file')
    if (stats.size > MAX_SIZE) throw new Error('it is larger than 4 MiB')
    return readFileSync(file)
  })

export const namesIn = (folder: string, namedAt: Place): string[] => attempt(folder, namedAt, () => readdirSync(folder))

/** Mosquitto goes letter by letter, and puts each capital just before its small letter: A, a, B, b. */
const sortKey = (name: string): Buffer =>
  Buffer.from([...Buffer.from(name)].flatMap((byte) => [byte >= 0x61 && byte <= 0x7a ? byte - 0x20 : byte, byte]))

/** The settings of a config and of the files that it includes, in the order in which Mosquitto reads them. */
export function readSettings(file: string, paths: Paths): { settings: Setting[]; includeDirs: string[] } {
  const includeDirs: string[] = []
  const settings = parseSettings(readBytes(file), file).flatMap((setting) => {
    if (setting.name !== 'include_dir') return [setting]
    if (setting.value === '') throw problemAt(setting, 'include_dir needs a value')
    const folder = paths.locate(setting)
    const names = namesIn(folder, setting.place).filter((name) => /.\.conf$/s.test(name))
    includeDirs.push(realpathSync(folder))
    return names
      .sort((a, b) => Buffer.compare(sortKey(a), sortKey(b)))
      .map((name) => join(folder, name))
      .flatMap((included) => parseSettings(readBytes(included, setting.place), included))
  })
  return { settings, includeDirs }
}
