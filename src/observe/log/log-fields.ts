import { stdSerializers } from 'pino'
import { namesCredential, withoutTokens } from '../../runtime/text/credentials.ts'

const REDACTED = '[Redacted]'
const CUT = '…'
/** In the objects under these keys, a field's name tells whether it is a credential. */
const NAMED_BY_OTHERS = ['headers', 'userProperties', 'attributes']

// A hook may log a whole message, whose size the device chooses.
const MOST_VALUES = 2000
const MOST_CHARACTERS = 65_536
const MOST_BYTES = 1024
/** A text of this length is kept even on a line that is full. */
const SHORT_TEXT = 128

function isSecret(key: string, parent: string): boolean {
  if (key === 'password' || (key === 'headers' && parent === 'client')) return true
  return NAMED_BY_OTHERS.includes(parent) && namesCredential(key)
}

/** Copies the values of one line, within its bounds. */
class LineCopier {
  #values = MOST_VALUES
  #characters = MOST_CHARACTERS
  readonly #ancestors: object[] = []

  text(text: string): string {
    const room = Math.max(this.#characters, SHORT_TEXT)
    this.#characters -= text.length
    return text.length > room ? withoutTokens(text.slice(0, room)) + CUT : withoutTokens(text)
  }

  value(value: unknown, key: string): unknown {
    this.#values--
    if (typeof value === 'string') return this.text(value)
    if (typeof value !== 'object' || value === null) return value
    if (this.#ancestors.includes(value)) return '[Circular]'
    this.#ancestors.push(value)
    try {
      return this.#object(value, key)
    } catch {
      // A getter threw. Logging must not fail the hook, which would refuse its client.
      return '[cannot be shown]'
    } finally {
      this.#ancestors.pop()
    }
  }

  #object(value: object, key: string): unknown {
    if (value instanceof Uint8Array) {
      const data = [...value.subarray(0, Math.max(0, Math.min(MOST_BYTES, this.#values)))]
      this.#values -= data.length
      return { type: 'Buffer', data, size: data.length < value.length ? value.length : undefined }
    }
    const { toJSON } = value as { toJSON?: unknown }
    const plain =
      value instanceof Error ? stdSerializers.err(value) : typeof toJSON === 'function' ? toJSON.call(value) : value
    if (typeof plain !== 'object' || plain === null) return this.value(plain, key)
    return Array.isArray(plain) ? this.#list(plain, key) : this.#fields(plain, key)
  }

  #list(items: unknown[], key: string): unknown[] {
    const copy: unknown[] = []
    for (const item of items) {
      if (this.#values <= 0) return [...copy, CUT]
      copy.push(this.value(item, key))
    }
    return copy
  }

  #fields(fields: Record<string, unknown>, parent: string): object {
    const copy: [string, unknown][] = []
    for (const key of Object.keys(fields)) {
      if (this.#values <= 0) return Object.fromEntries([...copy, [CUT, CUT]])
      const value = fields[key]
      if (value !== undefined) copy.push([this.text(key), this.value(isSecret(key, parent) ? REDACTED : value, key)])
    }
    return Object.fromEntries(copy)
  }
}

/** What is logged of a line's fields or of its message: plain data of a bounded size, without secrets. */
export const loggable = (value: unknown): unknown => new LineCopier().value(value, '')

export function loggableFields(fields: object): Record<string, unknown> {
  const copy = loggable(fields)
  return typeof copy === 'object' && copy !== null ? (copy as Record<string, unknown>) : { value: copy }
}
