import { bytesOfBase64 } from '../../observe/events/payload-text.ts'
import type { Payload } from '../../observe/events/types.ts'

const BYTES_A_LINE = 8
const DEEPEST_INDENT = 12
const JSON_TOKEN = /"(?:[^"\\]|\\.)*"|\{\s*\}|\[\s*\]|[{}[\],:]|[^\s"{}[\],:]+/g

export const bytesOf = ({ payload, encoding }: Payload): Uint8Array =>
  encoding ? bytesOfBase64(payload) : new TextEncoder().encode(payload)

export function hexDump(bytes: Uint8Array): string {
  const hex = (value: number, digits = 2): string => value.toString(16).padStart(digits, '0')
  const letter = (byte: number): string => (byte >= 0x20 && byte < 0x7f ? String.fromCharCode(byte) : '·')
  return Array.from({ length: Math.ceil(bytes.length / BYTES_A_LINE) }, (_, line) => {
    const offset = line * BYTES_A_LINE
    const part = [...bytes.subarray(offset, offset + BYTES_A_LINE)]
    const digits = part.map((byte) => hex(byte)).join(' ')
    return `${hex(offset, 4)}  ${digits.padEnd(3 * BYTES_A_LINE)} ${part.map(letter).join('')}`
  }).join('\n')
}

export interface JsonPiece {
  kind: 'key' | 'string' | 'literal' | 'punctuation'
  text: string
}

/** Undefined for other text. */
export function jsonTokens(text: string): string[] | undefined {
  try {
    JSON.parse(text)
  } catch {
    return undefined
  }
  return text.match(JSON_TOKEN) ?? []
}

/** Indents JSON token by token, since parsing would round large numbers and hide repeated keys. Undefined for other text. */
export function jsonPieces(text: string): JsonPiece[] | undefined {
  let depth = 0
  const newLine = (): string => `\n${'  '.repeat(Math.min(depth, DEEPEST_INDENT))}`
  function spaced(mark: string): string {
    if (mark === '{' || mark === '[') depth++
    if (mark === '}' || mark === ']') {
      depth--
      return newLine() + mark
    }
    if (mark.length > 1) return mark.replace(/\s/g, '')
    return mark === ':' ? ': ' : mark + newLine()
  }
  return jsonTokens(text)?.map((token, index, tokens) => {
    if (token.startsWith('"')) return { kind: tokens[index + 1] === ':' ? 'key' : 'string', text: token }
    return /^[{}[\],:]/.test(token) ? { kind: 'punctuation', text: spaced(token) } : { kind: 'literal', text: token }
  })
}
