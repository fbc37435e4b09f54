import { isUtf8 } from 'node:buffer'
import type { KeyPath, LoadedConfig } from '../../config/loaded.ts'
import { ConfigError } from '../../config/problem.ts'
import type { AuthConfig } from '../../config/schema/auth.ts'
import { nearest } from '../../runtime/text/nearest.ts'
import { splitAt, splitTemplate, type Template, textOf, variablesOf } from '../template.ts'
import type { Request } from './fetch-bounded.ts'
import type { Credentials } from './method.ts'

export type HttpConfig = NonNullable<AuthConfig['http']>

/** A device's text that would not reach the service as it is. */
export class UnsendableError extends Error {}

function passwordText({ password = '' }: Credentials): string {
  const bytes = Buffer.from(password, 'latin1')
  if (!isUtf8(bytes)) throw new UnsendableError('the password is not UTF-8 text')
  return bytes.toString()
}

const VARIABLES = new Map<string, (credentials: Credentials) => string | undefined>([
  ['username', ({ username }) => username],
  ['password', passwordText],
  ['clientId', ({ id }) => id],
  ['peerhost', ({ peer }) => peer.address],
  ['cert_common_name', ({ peer }) => textOf(peer.certificate?.subject.CN)],
])

const DEFAULT_BODY = { username: '${username}', password: '${password}', clientid: '${clientId}' }
const URL_PARTS = /^(https?:\/\/[^/?#]*)([^?#]*)([^#]*)/
const DOT_SEGMENT = /(^|[/\\])\.\.?($|[/\\;])/
const FORM = 'application/x-www-form-urlencoded'

type Filler<Result> = (credentials: Credentials) => Result

function fill(template: Template, credentials: Credentials, encode = (text: string) => text): string {
  const read = (name: string) => encode(VARIABLES.get(name)?.(credentials) ?? '')
  return template.map((part) => (typeof part === 'string' ? part : read(part.name))).join('')
}

/** No escape keeps `..` or an empty segment from naming another resource, and some servers decode `%2F` first. */
function fillSegment(segment: Template, credentials: Credentials): string {
  const plain = fill(segment, credentials)
  if (variablesOf(segment).length > 0 && (plain === '' || DOT_SEGMENT.test(plain))) {
    throw new UnsendableError('a value for the URL’s path is empty or holds a dot segment')
  }
  return fill(segment, credentials, encodeURIComponent)
}

/** HTTP has no escapes in a header, and its parsers drop space at either end. */
function headerText(text: string): string {
  if (/\p{Cc}|^ | $/u.test(text)) {
    throw new UnsendableError('a value for a header holds a control character, or starts or ends with a space')
  }
  return text
}

/** Builds the service's request for a client. Each value is escaped for the place where it stands. */
export class RequestTemplate {
  /** The names of the variables that the service is told. */
  readonly variables = new Set<string>()
  readonly #locate: LoadedConfig['locate']
  readonly #method: HttpConfig['method']
  readonly #url: Filler<string>
  readonly #headers: [string, Template][]
  readonly #body: Filler<unknown> | undefined
  readonly #asForm: boolean

  constructor({ url, method, headers, body }: HttpConfig, locate: LoadedConfig['locate']) {
    this.#locate = locate
    this.#method = method
    this.#url = this.#compileUrl(url)
    this.#headers = Object.entries(headers).map(([name, text]) => [
      name.toLowerCase(),
      this.#parse(text, ['headers', name]),
    ])
    const fields = body ?? (method === 'POST' && this.variables.size === 0 ? DEFAULT_BODY : undefined)
    this.#body = fields && this.#compileValue(fields, ['body'])
    const type = Object.entries(headers).find(([name]) => name.toLowerCase() === 'content-type')?.[1]
    this.#asForm = method === 'GET' || type?.toLowerCase().startsWith(FORM) === true
    if (this.variables.size === 0) {
      this.#fail([], 'the request tells the service nothing of the client; use a variable such as ${username} in it')
    }
  }

  /** Throws an UnsendableError. */
  fill(credentials: Credentials): Request {
    const method = this.#method
    const url = this.#url(credentials)
    const body = this.#body && this.#encode(this.#body(credentials) as object)
    const headers: Request['headers'] = { accept: 'application/json' }
    if (body !== undefined && method === 'POST') headers['content-type'] = 'application/json'
    for (const [name, template] of this.#headers) {
      // Node writes a header's characters as single bytes.
      headers[name] = Buffer.from(fill(template, credentials, headerText)).toString('latin1')
    }
    if (method === 'POST' || !body) return { url, method, headers, body: body || undefined }
    return { url: `${url}${url.includes('?') ? '&' : '?'}${body}`, method, headers }
  }

  #encode(fields: object): string {
    if (!this.#asForm) return JSON.stringify(fields)
    const pairs = Object.entries(fields).map(([name, value]): [string, string] => [
      name,
      textOf(value) ?? JSON.stringify(value),
    ])
    return new URLSearchParams(pairs).toString()
  }

  #compileUrl(url: string): Filler<string> {
    const [, origin = '', path = '', query = ''] = URL_PARTS.exec(url) ?? []
    if (origin.includes('${') || !URL.canParse(origin)) {
      this.#fail(['url'], 'expected a valid host; variables may stand only in the path and the query')
    }
    const segments = splitAt(this.#parse(path, ['url']), '/')
    const search = this.#parse(query, ['url'])
    return (credentials) =>
      origin +
      segments.map((segment) => fillSegment(segment, credentials)).join('/') +
      fill(search, credentials, encodeURIComponent)
  }

  #compileValue(value: unknown, key: KeyPath): Filler<unknown> {
    if (typeof value === 'string') {
      const template = this.#parse(value, key)
      return (credentials) => fill(template, credentials)
    }
    if (typeof value !== 'object' || value === null) return () => value
    if (Array.isArray(value)) {
      const items = value.map((item, index) => this.#compileValue(item, [...key, index]))
      return (credentials) => items.map((item) => item(credentials))
    }
    const fields = Object.entries(value).map(
      ([name, item]) => [name, this.#compileValue(item, [...key, name])] as const,
    )
    return (credentials) => Object.fromEntries(fields.map(([name, field]) => [name, field(credentials)]))
  }

  #parse(text: string, key: KeyPath): Template {
    const template = splitTemplate(text)
    for (const { name } of variablesOf(template)) {
      this.variables.add(name)
      if (VARIABLES.has(name)) continue
      const known = [...VARIABLES.keys()]
      const guess = nearest(name, known)
      const hint = guess ? `did you mean \${${guess}}?` : `use one of ${known.map((each) => `\${${each}}`).join(', ')}`
      // Its name is not quoted: it may be part of a secret.
      this.#fail(key, `unknown variable; ${hint}`)
    }
    if (template.some((part) => typeof part === 'string' && part.includes('${'))) {
      this.#fail(key, 'a variable lacks its closing }')
    }
    return template
  }

  #fail(key: KeyPath, message: string): never {
    throw new ConfigError({ place: this.#locate(['auth', 'http', ...key]), message })
  }
}
