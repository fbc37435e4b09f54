import { setFlagsFromString } from 'node:v8'
import { createContext, Script } from 'node:vm'

const TIMEOUT_MS = 15

/** Null where it does not match, and undefined where it ran out of time. */
export type BoundedMatch = (text: string) => RegExpExecArray | null | undefined

/** V8's linear-time engine. It takes no backreference and no long counted repeat. Its option only permits the `l` flag. */
function linear(source: string): RegExp | undefined {
  setFlagsFromString('--enable-experimental-regexp-engine')
  const flags: string = 'l'
  try {
    return new RegExp(source, flags)
  } catch {
    return undefined
  }
}

/** A regular expression for text that strangers choose, over which backtracking could take hours. */
export function boundedRegExp(source: string): BoundedMatch {
  const pattern = linear(source)
  if (pattern) return (text) => pattern.exec(text)
  const context = createContext({ pattern: new RegExp(source), text: '' })
  const script = new Script('pattern.exec(text)')
  const attempt = (): ReturnType<BoundedMatch> => {
    try {
      return script.runInContext(context, { timeout: TIMEOUT_MS })
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ERR_SCRIPT_EXECUTION_TIMEOUT') throw error
      return undefined
    }
  }
  return (text) => {
    context.text = text
    const found = attempt()
    // On a busy machine, the time may have passed while the process was not running.
    return found === undefined ? attempt() : found
  }
}
