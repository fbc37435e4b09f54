import { type Document, isCollection, LineCounter, type Node, parseDocument, visit, type YAMLError } from 'yaml'
import type { KeyPath } from './loaded.ts'
import { locateIn, type Outline, outlineOf } from './outline.ts'
import { ConfigError, type Place } from './problem.ts'

export interface YamlFile {
  values: unknown
  outline: Outline
  /** Where a key stands, or else its nearest parent. */
  locate(key: KeyPath): Place
}

interface Flaw {
  offset: number
  message: string
}

const QUOTE_STAR = 'a value that starts with * needs quotes, since YAML reads it as an alias'
// A word processor's or a web page's characters, which YAML would keep as part of the value.
const CURLY_QUOTE = /^[“”„‘’‚«»]/
const ODD_SPACE = /^[\u00a0\u2000-\u200b\u202f\u3000]|:[\u00a0\u202f]|[\u00a0\u2000-\u200b\u202f\u3000]$/

const NAMES_SECRET = /password|secret|token|authorization|key\s*:|:\/\/.*@/i

// Some of the parser's messages end in an excerpt, which could be a password.
const withoutExcerpt = (message: string): string => `not valid YAML: ${message.replace(/: .*$/s, '')}`

function explain({ code, message, pos: [offset] }: YAMLError, text: string): string {
  const start = text.slice(0, offset).lastIndexOf('\n') + 1
  const [line = ''] = text.slice(start).split('\n', 1)
  const unquoted = line.replace(/"[^"]*"|'[^']*'/g, '')
  if (code === 'TAB_AS_INDENT' || /^ *\t/.test(line)) return 'a tab indents this line; YAML needs spaces'
  if (line.startsWith('```')) return 'this line is a Markdown fence; remove it'
  if (code === 'BAD_DQ_ESCAPE')
    return 'a backslash inside "…" starts an escape; use single quotes for a path or a pattern'
  const followsSecret = NAMES_SECRET.test(text.slice(start, offset))
  if (code === 'BAD_SCALAR_START') {
    return `a value that starts with ${followsSecret ? 'this character' : text[offset]} needs quotes`
  }
  if (code === 'DUPLICATE_KEY') {
    const name = followsSecret ? undefined : /^[\w.-]+(?=:)/.exec(text.slice(offset))
    return `${name ? `the key ${name}` : 'this key'} is given twice`
  }
  if (code === 'MULTIPLE_DOCS') return 'a second YAML document starts here; the config is one document'
  if (code === 'TAG_RESOLVE_FAILED') return 'a value that starts with ! needs quotes, since YAML reads it as a tag'
  if (code === 'BAD_ALIAS' && unquoted.includes('*')) return QUOTE_STAR
  if (/[“”„‘’]/.test(unquoted.replace(/\s#.*/, ''))) return 'this line has curly quotes; use straight ones, " or \''
  if (/[\u00a0\u202f]/.test(unquoted)) return 'this line has a no-break space; use ordinary spaces'
  if (text.startsWith('${', offset - 1) || /(?<!\$)[[{].*\$\{/.test(unquoted)) {
    return 'inside [ ] or { }, a value with ${…} needs quotes: quote it, as in ["devices/${clientId}/x"]'
  }
  if (/[[,]\s*#/.test(unquoted)) return 'YAML reads this # as the start of a comment; quote the filter, as in ["#"]'
  if (code === 'BLOCK_AS_IMPLICIT_KEY' || code === 'MULTILINE_IMPLICIT_KEY') {
    return 'not valid YAML: check the indentation here and on the next line, put a space after each key’s colon, and quote a value that holds ": "'
  }
  if (code === 'BAD_DIRECTIVE') return 'YAML reads a line that starts with % as a directive, and does not know this one'
  return withoutExcerpt(message)
}

/** What YAML accepts, but nobody meant. */
function findSlip(document: Document): Flaw | undefined {
  let flaw: Flaw | undefined
  const found = (node: Node, message: string): symbol => {
    flaw = { offset: node.range?.[0] ?? 0, message }
    return visit.BREAK
  }
  visit(document, {
    Alias(_, node, ancestors) {
      const target = node.resolve(document)
      if (!target) return found(node, `${QUOTE_STAR}, and no anchor has this name`)
      return ancestors.includes(target) ? found(node, 'this alias stands inside its own anchor') : undefined
    },
    Pair(_, { key }) {
      if (!isCollection(key)) return undefined
      return found(key, 'a list or a mapping cannot be a key; quote a value that starts with [ or {')
    },
    Scalar(_, node) {
      if (node.type !== 'PLAIN' || typeof node.value !== 'string') return undefined
      if (CURLY_QUOTE.test(node.value)) {
        return found(node, 'these curly quotes would become part of the value; use straight ones, " or \'')
      }
      if (!ODD_SPACE.test(node.value)) return undefined
      return found(node, 'a no-break or invisible space stands here; use ordinary spaces')
    },
  })
  return flaw
}

export function parseYaml(text: string, file: string): YamlFile {
  const lineCounter = new LineCounter()
  const document = parseDocument(text, { lineCounter, merge: true, prettyErrors: false })
  const placeAt = (offset = 0): Place => {
    const { line, col } = lineCounter.linePos(offset)
    return { file, line, column: col }
  }
  // Only the first: the later errors of a YAML parser follow from it.
  const [error] = [...document.errors, ...document.warnings]
  const flaw = error ? { offset: error.pos[0], message: explain(error, text) } : findSlip(document)
  if (flaw) throw new ConfigError({ place: placeAt(flaw.offset), message: flaw.message })
  try {
    const values = document.toJS({ maxAliasCount: 10_000 }) ?? {}
    const outline = outlineOf(document, file, lineCounter.lineStarts)
    return { values, outline, locate: (key) => locateIn(outline, key) }
  } catch (error) {
    throw new ConfigError({ place: placeAt(), message: withoutExcerpt((error as Error).message) })
  }
}
