import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { ROOT } from './programs.ts'

/** The fenced blocks of a page such as `docs/reference/hooks.md`. `info` is what follows the language on the fence's line. */
export function codeBlocks(page) {
  const text = readFileSync(join(ROOT, page), 'utf8')
  return [...text.matchAll(/^```(\w*) *(.*)\n([\s\S]*?)^```$/gm)].map(({ 1: language, 2: info, 3: code, index }) => ({
    language,
    info,
    code,
    line: text.slice(0, index).split('\n').length,
  }))
}
