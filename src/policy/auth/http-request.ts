import { X509Certificate } from 'node:crypto'
import type { KeyPath, LoadedConfig } from '../../config/loaded.ts'
import { ConfigError } from '../../config/problem.ts'
import type { AuthConfig } from '../../config/schema/auth.ts'
import { nearest } from '../../runtime/text/nearest.ts'
import { splitAt, splitTemplate, type Template, textOf, variablesOf } from '../template.ts'
import type { Request } from './fetch-bounded.ts'

export type HttpConfig = NonNullable<AuthConfig['http']>

/** A device's text that would not reach the service as it is. */
export class UnsendableError extends Error {}

export type Reader<Subject> = (subject: Subject) => string | undefined

/** What a request is made from. */
export interface RequestShape<Subject> {
  /** Where its settings stand in the config. */
  key: KeyPath
  /** The key of its URL there. */
  urlKey?: string
  variables: ReadonlyMap<string, Reader<Subject>>
  /** The variables that are numbers in a JSON body, where one is a whole value. */
  numbers?: readonly string[]
  /** Finds the variables that have no fixed name. */
  otherVariable?(name: string): Reader<Subject> | undefined
  /** The body where the config has none. `used` names the variables of the URL and the headers. */
  defaultBody(used: ReadonlySet<string>): object | undefined
}

type RequestConfig = Pick<HttpConfig, 'url' | 'method' | 'headers' | 'body' | 'params' | 'ca'>

const URL_PARTS = /^(https?:\/\/[^/?#]*)([^?#]*)([^#]*)/
const DOT_SEGMENT = /(^|[/\\])\.\.?($|[/\\;])/
const FORM = 'application/x-www-form-urlencoded'

type Values = (name: string) => string
type Filler<Result> = (values: Values) => Result

function fill(template: Template, values: Values, encode = (text: string) => text): string {
  return template.map((part) => (typeof part === 'string' ? part : encode(values(part.name)))).join('')
}

/** No escape keeps `..` or an empty segment from naming another resource, and some servers decode `%2F` first. */
function fillSegment(segment: Template, values: Values): string {
  const plain = fill(segment, values)
  if (variablesOf(segment).length > 0 && (plain === '' || DOT_SEGMENT.test(plain))) {
    throw new UnsendableError('a value for the URL’s path is empty or holds a dot segment')
  }
  return fill(segment, values, encodeURIComponent)
}

/** HTTP has no escapes in a header, and its parsers drop space at either end. */
function headerText(text: string): string {
  if (/\p{Cc}|^ | $/u.test(text)) {
    throw new UnsendableError('a value for a header holds a control character, or starts or ends with a space')
  }
  return text
}

/** Builds a service's request. Each value is escaped for the place where it stands. */
export class RequestTemplate<Subject> {
  /** The variables that the service is told, by name. */
  readonly variables = new Map<string, Reader<Subject>>()
  readonly #shape: RequestShape<Subject>
  readonly #locate: LoadedConfig['locate']
  readonly #method: HttpConfig['method']
  readonly #url: Filler<string>
  readonly #headers: [string, Template][]
  readonly #body: Filler<unknown> | undefined
  readonly #asForm: boolean
  readonly #ca: string | undefined

  /** Throws a ConfigError. */
  constructor(
    { url, method, headers, body, params, ca }: RequestConfig,
    loaded: LoadedConfig,
    shape: RequestShape<Subject>,
  ) {
    this.#shape = shape
    this.#locate = loaded.locate
    this.#method = method
    this.#url = this.#compileUrl(url, [shape.urlKey ?? 'url'])
    this.#headers = Object.entries(headers).map(([name, text]) => [
      name.toLowerCase(),
      this.#parse(text, ['headers', name]),
    ])
    const fields = body ?? shape.defaultBody(new Set(this.variables.keys()))
    this.#body = fields && this.#compileValue(fields, ['body'])
    const type = Object.entries(headers).find(([name]) => name.toLowerCase() === 'content-type')?.[1]
    this.#asForm = method === 'GET' || (params ? params === 'form' : type?.toLowerCase().startsWith(FORM) === true)
    this.#ca = ca === undefined ? undefined : this.#checkCa(loaded.readText(ca, [...shape.key, 'ca']))
  }

  /** Throws an UnsendableError. */
  fill(subject: Subject): Request {
    const values: Values = (name) => this.variables.get(name)?.(subject) ?? ''
    const method = this.#method
    const ca = this.#ca
    const url = this.#url(values)
    const body = this.#body && this.#encode(this.#body(values) as object)
    const headers: Request['headers'] = { accept: 'application/json' }
    if (body !== undefined && method === 'POST') headers['content-type'] = this.#asForm ? FORM : 'application/json'
    for (const [name, template] of this.#headers) {
      // Node writes a header's characters as single bytes.
      headers[name] = Buffer.from(fill(template, values, headerText)).toString('latin1')
    }
    if (method === 'POST' || !body) return { url, method, headers, body: body || undefined, ca }
    return { url: `${url}${url.includes('?') ? '&' : '?'}${body}`, method, headers, ca }
  }

  #encode(fields: object): string {
    if (!this.#asForm) return JSON.stringify(fields)
    const pairs = Object.entries(fields).map(([name, value]): [string, string] => [
      name,
      textOf(value) ?? JSON.stringify(value),
    ])
    return new URLSearchParams(pairs).toString()
  }

  #compileUrl(url: string, key: KeyPath): Filler<string> {
    const [, origin = '', path = '', query = ''] = URL_PARTS.exec(url) ?? []
    if (origin.includes('${') || !URL.canParse(origin)) {
      this.fail(key, 'expected a valid host; variables may stand only in the path and the query')
    }
    const segments = splitAt(this.#parse(path, key), '/')
    const search = this.#parse(query, key)
    return (values) =>
      origin +
      segments.map((segment) => fillSegment(segment, values)).join('/') +
      fill(search, values, encodeURIComponent)
  }

  #compileValue(value: unknown, key: KeyPath): Filler<unknown> {
    if (typeof value === 'string') {
      const template = this.#parse(value, key)
      const isNumber = this.#shape.numbers?.some((name) => value === `\${${name}}`)
      return (values) => (isNumber ? Number(fill(template, values)) : fill(template, values))
    }
    if (typeof value !== 'object' || value === null) return () => value
    if (Array.isArray(value)) {
      const items = value.map((item, index) => this.#compileValue(item, [...key, index]))
      return (values) => items.map((item) => item(values))
    }
    const fields = Object.entries(value).map(
      ([name, item]) => [name, this.#compileValue(item, [...key, name])] as const,
    )
    return (values) => Object.fromEntries(fields.map(([name, field]) => [name, field(values)]))
  }

  #parse(text: string, key: KeyPath): Template {
    const template = splitTemplate(text)
    for (const { name } of variablesOf(template)) {
      const read = this.#shape.variables.get(name) ?? this.#shape.otherVariable?.(name)
      if (read) {
        this.variables.set(name, read)
        continue
      }
      const known = [...this.#shape.variables.keys()]
      const guess = nearest(name, known)
      const hint = guess ? `did you mean \${${guess}}?` : `use one of ${known.map((each) => `\${${each}}`).join(', ')}`
      // Its name is not quoted: it may be part of a secret.
      this.fail(key, `unknown variable; ${hint}`)
    }
    if (template.some((part) => typeof part === 'string' && part.includes('${'))) {
      this.fail(key, 'a variable lacks its closing }')
    }
    return template
  }

  /** Node ignores a `ca` that it cannot read, and every request would then fail with a misleading cause. */
  #checkCa(text: string): string {
    try {
      new X509Certificate(text)
      return text
    } catch {
      return this.fail(['ca'], 'the file holds no PEM certificate')
    }
  }

  /** Throws a ConfigError about one of the service's keys. */
  fail(key: KeyPath, message: string): never {
    throw new ConfigError({ place: this.#locate([...this.#shape.key, ...key]), message })
  }
}
