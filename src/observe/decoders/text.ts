import { isUtf8 } from 'node:buffer'
import { hasControls } from '../events/payload-text.ts'
import type { JsonValue } from '../events/types.ts'
import { Budget, base64, checkDepth } from './values.ts'

export function decodeText(bytes: Buffer): string {
  if (!isUtf8(bytes)) throw new Error('it is not UTF-8')
  return bytes.toString()
}

function endOfString(text: string, start: number): number {
  let at = start + 1
  while (at < text.length && text[at] !== '"') at += text[at] === '\\' ? 2 : 1
  return at + 1
}

/** Checks the bounds, and puts quotes around the numbers that a double cannot hold. */
function prepare(text: string): string {
  const budget = new Budget()
  const token = /["[\]{},]|-?\d[\d.eE+-]*/g
  let prepared = ''
  let copied = 0
  let depth = 0
  for (let match = token.exec(text); match; match = token.exec(text)) {
    const [found] = match
    if (found === '"') token.lastIndex = endOfString(text, match.index)
    else if (found === '[' || found === '{') checkDepth(++depth)
    else if (found === ']' || found === '}') depth--
    else if (/^-?[1-9]\d{15,}$/.test(found) ? !Number.isSafeInteger(+found) : Math.abs(+found) === Infinity) {
      prepared += `${text.slice(copied, match.index)}"${found}"`
      copied = token.lastIndex
    }
    // A value is about two tokens, with its comma.
    budget.spend(1 / 2)
  }
  return prepared + text.slice(copied)
}

export function decodeJson(bytes: Buffer): JsonValue {
  const text = prepare(decodeText(bytes).replace(/^\uFEFF/, ''))
  try {
    return JSON.parse(text)
  } catch {
    // The parser's message quotes the payload, with positions that `prepare` has moved.
    throw new Error('it is not JSON')
  }
}

/** For what gzip held, where no decoder says what that is. */
export function decodeUnknown(bytes: Buffer): JsonValue {
  try {
    return decodeJson(bytes)
  } catch {
    const text = isUtf8(bytes) ? bytes.toString() : undefined
    return text === undefined || hasControls(text) ? { base64: base64(bytes) } : text
  }
}
