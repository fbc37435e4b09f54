import { ConfigError, type Place } from '../../../config/problem.ts'
import { nearest } from '../../../runtime/text/nearest.ts'
import type { Credentials } from '../method.ts'
import type { Dialect } from './target.ts'

const VARIABLES = {
  username: ({ username }: Credentials) => username,
  clientId: ({ id }: Credentials) => id,
  peerhost: ({ peer }: Credentials) => peer.address,
  cert_common_name: ({ peer }: Credentials) => peer.certificate?.subject.CN,
}

type VariableName = keyof typeof VARIABLES

/** A query as the database gets it, and the variable behind each of its parameters. */
export interface Statement {
  readonly text: string
  readonly variables: readonly VariableName[]
}

const VARIABLE = /\$\{([^{}]*)\}/
const anyOf = (...patterns: RegExp[]) => new RegExp(patterns.map(({ source }) => source).join('|'), 'gs')

// Comments, quoted text, variables, the database's own placeholders, and last whatever is left open.
const TOKENS: Record<Dialect, RegExp> = {
  postgres: anyOf(
    /--[^\n]*|\/\*.*?\*\//,
    /\b[eE]'(?:[^'\\]|\\.|'')*'|'(?:[^']|'')*'|"(?:[^"]|"")*"|(?<!\w)\$(?<tag>[A-Za-z_]\w*|)\$.*?\$\k<tag>\$/,
    /\$\{[^{}]*\}|(?<!\w)\$\d+|\$\{|['"]/,
  ),
  mysql: anyOf(
    /(?:--(?=\s)|#)[^\n]*|\/\*.*?\*\//,
    /'(?:[^'\\]|\\.|'')*'|"(?:[^"\\]|\\.|"")*"|`[^`]*`/,
    /\$\{[^{}]*\}|\?|\$\{|['"`]/,
  ),
}

/** Turns each variable of a query into a parameter, so that nothing from a client ever becomes SQL. */
export function parseStatement(query: string, dialect: Dialect, key: string, place: Place | undefined): Statement {
  const variables: VariableName[] = []
  const refuse = (problem: string) => new ConfigError({ place, message: `${key} ${problem}` })

  function parameter(spelling: string): string {
    const name = spelling === 'clientid' ? 'clientId' : spelling
    if (!Object.hasOwn(VARIABLES, name)) throw refuse(unknownVariable(name))
    variables.push(name as VariableName)
    // MySQL would otherwise ignore case, accents and trailing spaces, and let "ALICE " in on alice's row.
    return dialect === 'mysql' ? 'CAST(? AS BINARY)' : `$${variables.length}`
  }

  /** `'${username}'` is the variable, and `'a/${username}'` the two joined. */
  function quoted(token: string): string {
    const [, opening, quote] = (dialect === 'mysql' ? /^((['"]))/ : /^([eE]?('))/).exec(token) ?? []
    if (!opening) throw refuse('has a variable in a quoted name or a $$ string, where no parameter can stand')
    const pieces = token.slice(opening.length, -1).split(VARIABLE)
    if (pieces.length === 3 && !pieces[0] && !pieces[2]) return ` ${parameter(pieces[1] as string)} `
    const parts = pieces.map((piece, index) => {
      if (index % 2 === 1) return parameter(piece) + (dialect === 'postgres' ? '::text' : '')
      if (piece.includes('${')) throw refuse('has a variable without its closing }')
      return `${opening}${piece}${quote}`
    })
    return dialect === 'mysql' ? ` CONCAT(${parts.join(', ')})` : `(${parts.join(' || ')})`
  }

  const text = query.replace(TOKENS[dialect], (token) => {
    if (/^(--|#|\/\*)/.test(token)) return token
    if (token === '${') throw refuse('has a variable without its closing }')
    if (token.startsWith('${')) return parameter(token.slice(2, -1))
    if (/^(\?|\$\d+)$/.test(token)) throw refuse(`has the placeholder ${token}; write a variable such as \${username}`)
    if (token.length === 1) throw refuse(`has a ${token} that is never closed`)
    return token.includes('${') ? quoted(token) : token
  })
  return { text, variables }
}

function unknownVariable(name: string): string {
  if (name === 'password') return 'cannot use ${password}: select password_hash, and mproxy checks the password'
  const known = Object.keys(VARIABLES)
  const guess = nearest(name, known)
  const advice = guess ? `did you mean \${${guess}}?` : `use one of ${known.map((each) => `\${${each}}`).join(', ')}`
  return `has the unknown variable \${${name}}; ${advice}`
}

/** What a client lacks is NULL, which equals nothing. */
export const valuesFor = ({ variables }: Statement, credentials: Credentials): (string | null)[] =>
  variables.map((name) => {
    const value = VARIABLES[name](credentials)
    return typeof value === 'string' ? value : null
  })
