import { matches } from '../../topics/match.ts'
import { splitShared } from '../../topics/shared.ts'
import { filterProblem, nameProblem } from '../../topics/validity.ts'
import { TopicError } from './errors.ts'

export type AnyParams = Record<string, string | string[]>

interface Capture {
  key: string
  depth: number
  /** It takes all remaining levels. */
  many: boolean
}

const PARAM_NAME = /^[A-Za-z_][A-Za-z0-9_]*$/

/** A topic filter whose wildcards have names. */
export class Pattern {
  readonly text: string
  readonly filter: string
  readonly #levels: string[]
  readonly #captures: Capture[] = []

  constructor(text: string) {
    if (typeof text !== 'string') throw new TopicError('bad-pattern', 'a pattern is a string')
    const refuse = (problem: string) => new TopicError('bad-pattern', `the pattern ${JSON.stringify(text)} ${problem}`)
    let bare = 0
    this.#levels = text.split('/').map((level, depth) => {
      if (!/^[:+#]/.test(level)) return level
      const isBare = level === '+' || level === '#'
      const key = isBare ? String(bare++) : level.slice(1)
      // Assigning `__proto__` would set the prototype of the params.
      if (!isBare && (!PARAM_NAME.test(key) || key === '__proto__')) {
        throw refuse(`cannot have a param named ${JSON.stringify(key)}; use letters, digits and _, and no digit first`)
      }
      if (this.#captures.some((capture) => capture.key === key)) throw refuse(`names "${key}" twice`)
      const many = level.startsWith('#')
      this.#captures.push({ key, depth, many })
      return many ? '#' : '+'
    })
    this.text = text
    this.filter = this.#levels.join('/')
    const problem = filterProblem(this.filter)
    if (problem) throw refuse(problem)
    if (splitShared(text).share !== undefined) throw refuse('is a shared subscription, which no topic name matches')
  }

  match(name: string): AnyParams | undefined {
    return matches(this.filter, name) ? this.capture(name) : undefined
  }

  /** The params of a name that is known to match. */
  capture(name: string): AnyParams {
    const params: AnyParams = {}
    const levels = name.split('/')
    for (const { key, depth, many } of this.#captures) {
      params[key] = many ? levels.slice(depth) : (levels[depth] as string)
    }
    return params
  }

  build(params: Record<string, unknown> | undefined): string {
    const refuse = (key: string, problem: string) =>
      new TopicError('bad-param', `the param "${key}" of ${this.text} ${problem}`)
    const levels: (string | string[])[] = [...this.#levels]
    for (const { key, depth, many } of this.#captures) {
      const given = params?.[key]
      if (given === undefined) throw refuse(key, 'is missing')
      if (many && !Array.isArray(given)) throw refuse(key, 'is not a list of levels')
      const values = many ? Array.from(given as unknown[]) : [given]
      const problem = values.map(levelProblem).find(Boolean)
      if (problem) throw refuse(key, problem)
      if (depth === 0 && String(values[0]).startsWith('$')) throw refuse(key, 'would make a $ topic')
      levels[depth] = values as string[]
    }
    const name = levels.flat().join('/')
    const problem = nameProblem(name)
    if (problem) throw new TopicError('bad-param', `the topic built from ${this.text} ${problem}`)
    return name
  }
}

function levelProblem(value: unknown): string | undefined {
  if (typeof value !== 'string') return 'is not a string'
  if (value.includes('/')) return 'holds a /'
  return value === '' ? undefined : nameProblem(value)
}
