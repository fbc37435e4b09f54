import { isNode, parseDocument } from 'yaml'
import { ConfigError, type Place } from '../../config/problem.ts'
import { printable } from '../../runtime/text/printable.ts'

/** Whether `text` is JSON, or could become JSON by going on. */
function startsLikeJson(text: string): boolean {
  try {
    JSON.parse(text)
    return true
  } catch (error) {
    const { message } = error as SyntaxError
    const position = / JSON at position (\d+)( \(line \d+ column \d+\))?$/.exec(message)?.[1]
    return message === 'Unexpected end of JSON input' || Number(position) >= text.length
  }
}

// JSON.parse gives no position for its commonest error, so the longest good start is found by halving.
function firstWrongOffset(text: string): number {
  let [good, bad] = [0, text.length + 1]
  while (bad - good > 1) {
    const middle = (good + bad) >> 1
    if (startsLikeJson(text.slice(0, middle))) good = middle
    else bad = middle
  }
  return good
}

function syntaxCause(text: string, offset: number): string {
  if (text.trim() === '') return 'it is empty'
  const [character] = text.slice(offset, offset + 2)
  if (character === undefined) return 'it ends too early'
  if (character === '/' || character === '#') return 'JSON has no comments'
  if (/['‘’“”]/.test(character)) return 'JSON takes only straight double quotes'
  if (/[}\]]/.test(character) && text.slice(0, offset).trimEnd().endsWith(',')) return 'remove the comma before this'
  const code = character.codePointAt(0)?.toString(16).toUpperCase().padStart(4, '0')
  return `unexpected "${printable(character)}" (U+${code})`
}

/** A JSON file that can tell where its parts stand. The constructor throws a ConfigError. */
export class JsonFile {
  readonly path: string
  readonly value: unknown
  readonly #text: string

  constructor(path: string, text: string) {
    this.path = path
    this.#text = text
    try {
      this.value = JSON.parse(text)
    } catch {
      const offset = firstWrongOffset(text)
      throw new ConfigError({ place: this.#at(offset), message: `not valid JSON: ${syntaxCause(text, offset)}` })
    }
    // JSON.parse would keep the last, and drop a constraint in silence. JSON is YAML, and that parser minds.
    const twice = parseDocument(text).errors.find(({ code }) => code === 'DUPLICATE_KEY')
    if (twice) throw new ConfigError({ place: this.#at(twice.pos[0]), message: 'this key is given twice' })
  }

  /** Where the value at this path starts. */
  locate(path: readonly string[]): Place {
    const node = parseDocument(this.#text).getIn(path, true)
    return this.#at((isNode(node) && node.range?.[0]) || 0)
  }

  /** Where a key or a string first stands. */
  find(string: string): Place | undefined {
    const offset = this.#text.indexOf(JSON.stringify(string))
    return offset === -1 ? undefined : this.#at(offset)
  }

  /** The keys and string values anywhere in the file. */
  strings(): string[] {
    const found: string[] = []
    JSON.stringify(this.value, (key, value) => {
      found.push(key, ...(typeof value === 'string' ? [value] : []))
      return value
    })
    return found
  }

  #at(offset: number): Place {
    const lines = this.#text.slice(0, offset).split('\n')
    return { file: this.path, line: lines.length, column: (lines.at(-1)?.length ?? 0) + 1 }
  }
}
