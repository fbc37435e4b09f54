// Loads the source that validator-source.ts wrote, and supplies what it calls. This needs none of Ajv's compiler.
import { createRequire } from 'node:module'
import type { ErrorObject, ValidateFunction } from 'ajv'
import { loadSafely } from '../../runtime/first-use.ts'
import { readClock, requireTimeout, step } from './meter.ts'
import { deepestError } from './payload-problem.ts'

const require = createRequire(import.meta.url)
const MAX_ERRORS = 64

/** The length up to which a format is checked quickly. The expressions for addresses backtrack. */
const SAFE_LENGTHS: Record<string, number> = { url: 64, uri: 256, 'uri-reference': 256, byte: Infinity }
const SAFE_LENGTH = 512

/** What a validator requires: the formats, or one helper such as `equal`. */
interface AjvModule {
  fullFormats?: Record<string, unknown>
  default(first: unknown, second: unknown): unknown
}

type Test = (text: string) => boolean

function guarded(test: Test, safeLength: number): Test {
  return (text) => {
    if (text.length > safeLength) requireTimeout()
    step(4)
    if (text.length <= safeLength / 4) return test(text)
    readClock()
    const fits = test(text)
    readClock()
    return fits
  }
}

function guardedExpression(expression: RegExp, safeLength: number): { test: Test } {
  return { test: guarded((text) => expression.test(text), safeLength) }
}

/** The others are for numbers, or are the dates and times, whose checks are linear. */
function guardedFormat(format: unknown, safeLength: number): unknown {
  if (format instanceof RegExp) return guardedExpression(format, safeLength)
  return typeof format === 'function' ? guarded(format as Test, safeLength) : format
}

const modules = new Map<string, AjvModule>()

function loadModule(name: string): AjvModule {
  const loaded: AjvModule = loadSafely(() => require(name))
  modules.set(name, loaded)
  return loaded
}

function requireMetered(name: string): unknown {
  const { fullFormats, default: helper } = modules.get(name) ?? loadModule(name)
  if (fullFormats) {
    const entries = Object.entries(fullFormats).map(([key, format]) => [
      key,
      guardedFormat(format, SAFE_LENGTHS[key] ?? SAFE_LENGTH),
    ])
    return { fullFormats: Object.fromEntries(entries) }
  }
  return {
    default(first: unknown, second: unknown) {
      step()
      return helper(first, second)
    },
  }
}

/** The same text for values that JSON Schema calls equal. */
function canonical(value: unknown): string {
  step()
  if (typeof value === 'string') return JSON.stringify(value)
  if (typeof value !== 'object' || value === null) return String(value)
  if (Array.isArray(value)) return `[${value.map(canonical).join()}]`
  const fields = Object.entries(value).map(([key, item]) => `${JSON.stringify(key)}:${canonical(item)}`)
  return `{${fields.sort().join()}}`
}

function findDuplicate(items: unknown[]): [number, number] | undefined {
  const [scalars, structures] = [new Map<unknown, number>(), new Map<unknown, number>()]
  for (const [index, item] of items.entries()) {
    step()
    const seen = typeof item === 'object' ? structures : scalars
    const key = seen === structures ? canonical(item) : item
    const earlier = seen.get(key)
    if (earlier !== undefined) return [earlier, index]
    seen.set(key, index)
  }
  return undefined
}

const RUNTIME = {
  require: requireMetered,
  step,
  findDuplicate,
  pattern: (source: string, safeLength: number) => guardedExpression(new RegExp(source, 'u'), safeLength),
  keysOf(value: object): string[] {
    step()
    return Object.keys(value)
  },
  /** `contains` reports on each item. Ajv counts on the list's length, so an error is replaced rather than left out. */
  addError(errors: ErrorObject[], error: ErrorObject): void {
    if (errors.length > MAX_ERRORS) errors[errors.length - 1] = errors[0] as ErrorObject
    errors.push(error)
  },
  /** Branches that recurse would double the list at each level. */
  fewErrors: (errors: ErrorObject[] | null) =>
    errors && errors.length > MAX_ERRORS ? [deepestError(errors), errors.at(-1)] : errors,
}

export function loadValidator(source: string): ValidateFunction {
  const module = { exports: {} }
  new Function('module', ...Object.keys(RUNTIME), source)(module, ...Object.values(RUNTIME))
  return module.exports as ValidateFunction
}
