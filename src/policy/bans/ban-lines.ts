// The format of `bans.file`: a header, then one line for each change. docs/reference/bans.md describes it.

import { isUtf8 } from 'node:buffer'
import { ConfigError } from '../../config/problem.ts'
import type { Steps } from '../../runtime/steps.ts'
import { type Ban, BanError, checkedTexts, TEXT_FIELDS } from './ban.ts'

const FORMAT = 'mproxy-bans'
const VERSION = 1
export const HEADER = `${JSON.stringify({ format: FORMAT, version: VERSION })}\n`

export type Change = { type: 'ban'; ban: Ban } | { type: 'unban'; id: string }

const BAN_FIELDS = new Set<string>(['type', 'id', 'createdAt', 'expiresAt', ...TEXT_FIELDS])
const ID = /^[\w-]{1,64}$/
/** Without its zone, a time would depend on the machine. */
const TIME = /^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)$/

const timeText = (time: number | undefined) => (time === undefined ? undefined : new Date(time).toISOString())

export function lineOf(change: Change): string {
  if (change.type === 'unban') return `${JSON.stringify(change)}\n`
  const { kind: _, createdAt, expiresAt, ...texts } = change.ban
  return `${JSON.stringify({ type: 'ban', ...texts, createdAt: timeText(createdAt), expiresAt: timeText(expiresAt) })}\n`
}

function timeOf(name: string, value: unknown): number {
  const time = typeof value === 'string' && TIME.test(value) ? Date.parse(value) : Number.NaN
  if (Number.isNaN(time)) throw new BanError('invalid', `${name}: expected a time such as 2030-01-31T12:00:00Z`)
  return time
}

function changeOf(fields: Record<string, unknown>): Change {
  const { type, id, createdAt, expiresAt } = fields
  if (type !== 'ban' && type !== 'unban') throw new BanError('invalid', 'type: expected "ban" or "unban"')
  if (typeof id !== 'string' || !ID.test(id)) {
    throw new BanError('invalid', 'id: expected 1 to 64 letters, digits, _ and -')
  }
  if (type === 'unban') return { type, id }
  // A misspelt key would make the ban wider than it was meant.
  for (const name in fields) {
    if (!BAN_FIELDS.has(name)) throw new BanError('invalid', `unknown key ${JSON.stringify(name.slice(0, 40))}`)
  }
  const ban: Ban = { id, kind: 'ban', ...checkedTexts(fields), createdAt: timeOf('createdAt', createdAt) }
  return {
    type,
    ban: expiresAt === undefined ? ban : Object.assign(ban, { expiresAt: timeOf('expiresAt', expiresAt) }),
  }
}

function checkHeader(fields: Record<string, unknown> | undefined): void {
  if (fields?.format !== FORMAT) {
    throw new BanError('invalid', `this is no file of bans: its first line should be ${HEADER.trim()}`)
  }
  if (fields.version === VERSION) return
  throw new BanError('invalid', `the file has version ${JSON.stringify(fields.version)}; this mproxy reads ${VERSION}`)
}

function objectIn(line: string): Record<string, unknown> | undefined {
  try {
    const value = JSON.parse(line)
    return typeof value === 'object' && value !== null ? value : undefined
  } catch {
    return undefined
  }
}

function decode(bytes: Buffer, file: string): { text: string; utf8: boolean } {
  const mark = bytes.length < 2 ? 0 : bytes.readUInt16BE(0)
  if (mark === 0xfffe || mark === 0xfeff) {
    return { text: new TextDecoder(mark === 0xfffe ? 'utf-16le' : 'utf-16be').decode(bytes), utf8: false }
  }
  // The last line may have been cut within a character.
  if (isUtf8(bytes.subarray(0, bytes.lastIndexOf('\n') + 1))) return { text: bytes.toString(), utf8: true }
  throw new ConfigError({ place: { file }, message: 'the file is not in UTF-8; save it as that' })
}

export interface Reading {
  changes: number
  /** Whether a line can be added to the file as it is. */
  appendable: boolean
  /** The number of the last line, if that was cut short. */
  cutLine: number | undefined
}

/** Calls `apply` for each change in a file. Throws a ConfigError. */
export function* readChanges(bytes: Buffer, file: string, apply: (change: Change) => void): Steps<Reading> {
  const { text, utf8 } = decode(bytes, file)
  const lineEnd = /\r\n?|\n/g
  let [number, changes, hasHeader] = [0, 0, false]
  for (let from = 0; from < text.length; ) {
    const end = lineEnd.exec(text)
    // A byte-order mark counts as white space here.
    const line = text.slice(from, end?.index).trim()
    from = end ? lineEnd.lastIndex : text.length
    if (++number % 64 === 0) yield
    if (line === '') continue
    const fields = objectIn(line)
    if (!fields && !end && (hasHeader || HEADER.startsWith(line)))
      return { changes, appendable: false, cutLine: number }
    try {
      if (!hasHeader) checkHeader(fields)
      else if (fields) apply(changeOf(fields))
      else throw new BanError('invalid', 'this line is not a JSON object; mend it or remove it')
    } catch (error) {
      throw error instanceof BanError
        ? new ConfigError({ place: { file, line: number }, message: error.message })
        : error
    }
    if (hasHeader) changes++
    hasHeader = true
  }
  return { changes, appendable: hasHeader && utf8 && text.endsWith('\n'), cutLine: undefined }
}
