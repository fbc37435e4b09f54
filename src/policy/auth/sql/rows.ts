// What the columns of the two queries mean.
import type { Grant } from '../../../chain/client.ts'
import { parseGrants } from '../grants.ts'
import type { Result, Row } from './connection.ts'

const USER_COLUMNS = ['password_hash', 'salt', 'is_superuser', 'expire_at', 'username', 'clientid_override']
/** As seconds this is the year 5138, and as milliseconds 1973. */
const LATEST_SECOND = 1e11

// mosquitto-go-auth's access levels.
const READ = 1
const WRITE = 2
const SUBSCRIBE = 4
const HIGHEST_RW = 7
const DENY = 0x11

/** A row is not as its query promises. */
export class RowError extends Error {}

export type QueryName = 'user' | 'grants'

/** What is missing from a query's columns, as the end of a sentence; undefined when nothing is. */
export function columnsProblem(query: QueryName, columns: readonly string[]): string | undefined {
  const has = (name: string) => columns.some((column) => column.toLowerCase() === name)
  const lacks = (what: string) => `gives no ${what}, only ${columns.join(', ') || 'nothing'}; rename one with AS`
  if (query === 'user') return has('password_hash') ? undefined : lacks('password_hash column')
  if (!has('topic')) return lacks('topic column')
  if (has('rw'))
    return has('permission') || has('action') ? 'gives rw beside permission or action; pick one form' : undefined
  return has('permission') && has('action') ? undefined : lacks('permission and action columns, and no rw')
}

/** MySQL gives a column's name as the query spells it. */
export const inLowerCase = (row: Row): Row =>
  Object.fromEntries(Object.entries(row).map(([name, value]) => [name.toLowerCase(), value]))

export const textIn = (value: unknown): string | undefined =>
  value === null || value === undefined ? undefined : String(value)

const wordIn = (value: unknown): string | undefined => textIn(value)?.trim().toLowerCase() || undefined

function flagIn(value: unknown, column: string): boolean | undefined {
  // MySQL's BIT(1) comes as one byte.
  const word = wordIn(Buffer.isBuffer(value) && value.length === 1 && (value[0] as number) < 2 ? value[0] : value)
  if (word === undefined) return undefined
  if (['1', 'true', 't'].includes(word)) return true
  if (['0', 'false', 'f'].includes(word)) return false
  throw new RowError(`${column} is neither true nor false`)
}

export const isSuperuser = (row: Row): boolean => flagIn(row.is_superuser, 'is_superuser') === true

/** In milliseconds. */
export function expiryOf({ expire_at: value }: Row): number | undefined {
  if (wordIn(value) === undefined || value === Number.POSITIVE_INFINITY) return undefined
  const seconds = value instanceof Date ? value.getTime() / 1000 : Number(textIn(value))
  if (Number.isNaN(seconds)) throw new RowError('expire_at is neither a time nor a number of seconds')
  if (!(value instanceof Date) && seconds > LATEST_SECOND)
    throw new RowError('expire_at is in milliseconds, not seconds')
  return seconds * 1000
}

function attributeIn(value: unknown): unknown {
  if (value instanceof Date) return value.toJSON()
  return Buffer.isBuffer(value) ? value.toString() : value
}

export const attributesOf = (row: Row): Record<string, unknown> =>
  Object.fromEntries(
    Object.entries(row)
      .filter(([name, value]) => value !== null && !USER_COLUMNS.includes(name.toLowerCase()))
      .map(([name, value]) => [name, attributeIn(value)]),
  )

function emqxRule(row: Row): object {
  return {
    permission: wordIn(row.permission),
    action: wordIn(row.action),
    topic: textIn(row.topic) ?? '',
    qos: wordIn(row.qos)
      ?.split(',')
      .map((level) => Number(level.trim() || Number.NaN)),
    retain: wordIn(row.retain) === 'all' ? undefined : flagIn(row.retain, 'retain'),
  }
}

function grantsFrom(rule: object, attributes: unknown): Grant[] {
  const { grants = [], problem } = parseGrants([rule], attributes)
  if (problem) throw new RowError(problem.replace(/^acl\.0\.?/, '').trim())
  return grants
}

/** Only mosquitto-go-auth has `%u` and `%c`. To EMQX they are text, as in `caf%c3%a9`. */
function goAuthTopic({ topic }: Row): string {
  const text = textIn(topic) ?? ''
  return text.startsWith('eq ')
    ? text
    : text.replace(/%[uc]/g, (code) => (code === '%u' ? '${username}' : '${clientId}'))
}

function goAuthGrants(row: Row, attributes: unknown): Grant[] {
  const rw = Number(wordIn(row.rw))
  const topic = goAuthTopic(row)
  if (rw === DENY) return grantsFrom({ permission: 'deny', action: 'all', topic }, attributes)
  if (!Number.isInteger(rw) || rw < 0 || rw > HIGHEST_RW) {
    throw new RowError(`rw must be a sum of 1 (read), 2 (write) and 4 (subscribe), or ${DENY} (deny)`)
  }
  if (rw === 0) return []
  const action = rw === WRITE ? 'publish' : rw & WRITE ? 'all' : 'subscribe'
  const grants = grantsFrom({ permission: 'allow', action, topic }, attributes)
  // Subscribing is not reading: with 4 on `#`, a client receives only what its other rows let it read.
  return rw & SUBSCRIBE && !(rw & READ) ? grants.map((grant) => ({ ...grant, receive: false })) : grants
}

const grantsIn = (row: Row, attributes: unknown): Grant[] =>
  'rw' in row ? goAuthGrants(row, attributes) : grantsFrom(emqxRule(row), attributes)

/** One bad row spoils all, since it may have been a deny. */
export function grantsOf({ rows, columns }: Result, attributes: unknown): Grant[] {
  const grants = rows.flatMap((row, index) => {
    try {
      return grantsIn(inLowerCase(row), attributes)
    } catch (error) {
      throw new RowError(`row ${index + 1} of auth.sql.grants: ${(error as Error).message}`)
    }
  })
  // Rows with rw have no order, so a deny beats an allow wherever it stands.
  if (!columns.some((name) => name.toLowerCase() === 'rw')) return grants
  return grants.sort((one, other) => Number(one.permission === 'allow') - Number(other.permission === 'allow'))
}
