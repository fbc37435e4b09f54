import type { z } from 'zod'
import { nearest } from '../runtime/text/nearest.ts'
import { formatKey, type KeyPath, type KeyProblem } from './loaded.ts'
import { admits, keysAt, typedAs } from './schema-walk.ts'

type Issue = z.core.$ZodIssue

const TYPE_NAMES: Record<string, string> = {
  string: 'text',
  number: 'a number',
  int: 'a whole number',
  boolean: 'true or false',
  array: 'a list',
  object: 'keys with values',
  record: 'keys with values',
}

const anyOf = (choices: readonly unknown[]): string => [...new Set(choices)].join(', ').replace(/, (?=[^,]*$)/, ' or ')

/** Words for the issues that the schema has none for. It never repeats a value, which could be a secret. */
export const wording: z.core.$ZodErrorMap = (issue) => {
  switch (issue.code) {
    case 'invalid_type':
      return `expected ${TYPE_NAMES[issue.expected] ?? issue.expected}`
    case 'invalid_value': {
      const meant = typeof issue.input === 'string' && nearest(issue.input, issue.values.map(String))
      return `expected ${anyOf(issue.values)}${meant ? `; did you mean "${meant}"?` : ''}`
    }
    case 'too_small':
      if (issue.origin !== 'number' && issue.minimum === 1) return 'must not be empty'
      return `expected ${issue.inclusive ? 'at least' : 'more than'} ${issue.minimum}`
    case 'too_big':
      return `expected ${issue.inclusive ? 'at most' : 'less than'} ${issue.maximum}`
    case 'invalid_format':
      return issue.format === 'url' ? 'expected a whole URL, with its scheme' : undefined
    case 'invalid_union':
      return `expected ${anyOf(issue.errors.flatMap(([first]) => first?.message.replace(/^expected /, '').split(/, | or /)))}`
    default:
      return undefined
  }
}

const valueAt = (values: unknown, key: KeyPath): unknown =>
  key.reduce((value, step) => (value as Record<string | number, unknown> | undefined)?.[step], values)

/** Whether an alternative of a union failed on the value's kind, and so is not the one that was meant. */
function isOtherKind(issues: Issue[], value: unknown): boolean {
  return issues.some((issue) => {
    if (issue.path.length > 0) return false
    if (issue.code === 'invalid_union') return issue.errors.every((inner) => isOtherKind(inner, value))
    return issue.code === 'invalid_type' || (issue.code === 'invalid_value' && typeof value === 'object')
  })
}

// In `{ password: one,two }`, YAML reads the rest of the password as a key without a value.
const STRAY_TEXT = 'write a colon and a space after a key, and quote a value that holds a comma'

/** Moving one of these out of a listener, as an indentation hint would advise, applies it to all listeners. */
const POLICY_SECTIONS = ['auth', 'acl']

function unknownKey(name: string, parent: KeyPath, value: unknown): { message: string; meant?: string } {
  const known = keysAt(parent)
  const start = name.replace(/[:= ].*/s, '')
  if ((value === null || start !== name) && !known.includes(start) && !known.includes(name.replace(/\s/g, ''))) {
    return { message: `unknown key in ${formatKey(parent) || 'the config'}; ${STRAY_TEXT}` }
  }
  const message = `unknown key "${start}"${parent.length > 0 ? ` in ${formatKey(parent)}` : ''}`
  if (start !== name) return { message: `${message}; write a colon and a space after a key` }
  if (parent[0] === 'listeners' && parent.length === 2 && POLICY_SECTIONS.includes(name)) {
    const remedy = 'to tell listeners apart, give each a name, and match it with when.listener'
    const anonymous = name === 'auth' ? ' in acl.rules, or with listener in auth.anonymous' : ''
    return {
      message: `${message}; ${name} stands at the top, where it holds for every listener; ${remedy}${anonymous}`,
    }
  }
  const meant = nearest(name, known)
  const outer = parent.slice(
    0,
    parent.findLastIndex((step) => typeof step === 'string'),
  )
  if (parent.length > 0 && keysAt(outer).includes(name) && !meant) {
    return {
      message: `${message}; it belongs ${outer.length > 0 ? `in ${formatKey(outer)}` : 'at the top'}, so check its indentation`,
    }
  }
  if (meant) return { message: `${message}; did you mean "${meant}"?`, meant }
  const section = known.find((key) => keysAt([...parent, key]).includes(name))
  if (section) return { message: `${message}; it may belong under "${section}", so check its indentation` }
  return { message: `${message}; the keys here are ${known.join(', ')}` }
}

function describe(issue: Issue, key: KeyPath, value: unknown): string {
  if (key.at(-2) === 'headers' && (value === null || issue.code === 'invalid_key')) {
    return `${formatKey(key.slice(0, -1))} has an entry that is not a header’s name and its value; ${STRAY_TEXT}`
  }
  const name = formatKey(key) || 'the config'
  if (issue.code === 'custom') return `${name}: ${issue.message}`
  if (value === undefined) return `${name} is missing`
  // An `acl:` whose rules were commented out must not read as "no ACL".
  if (value === null) {
    const hint = typeof key.at(-1) === 'number' ? ' (a # starts a comment unless it is quoted)' : ''
    return `${name} has no value; give it one, or remove it${hint}`
  }
  if (typeof value !== 'object' && typeof value !== 'string' && admits(key, String(value))) {
    return `${name}: expected text; put it in quotes`
  }
  if (typeof value === 'string' && typedAs(value, key) !== value) return `${name}: ${issue.message}; remove the quotes`
  const shape = typeof value === 'string' && keysAt(key).includes('url') ? ', as in { url: … }' : ''
  return `${name}: ${issue.message}${shape}`
}

/** One problem for each mistake that zod found in `values`. */
export function problemsOf(issues: Issue[], values: unknown): KeyProblem[] {
  const problems: KeyProblem[] = []
  const misspelt = new Set<string>()
  // A key's later issues follow from its first.
  const blamed = new Set<string>()
  const add = (issue: Issue, base: KeyPath): void => {
    const key = [...base, ...issue.path] as KeyPath
    const value = valueAt(values, key)
    if (issue.code === 'unrecognized_keys') {
      blamed.add(formatKey(key))
      for (const name of issue.keys) {
        const { message, meant } = unknownKey(name, key, valueAt(value, [name]))
        problems.push({ key: [...key, name], message })
        if (meant) misspelt.add(`${formatKey([...key, meant])} is missing`)
      }
      return
    }
    const meant =
      issue.code === 'invalid_union' && value != null && issue.errors.find((inner) => !isOtherKind(inner, value))
    if (meant) for (const inner of meant) add(inner, key)
    else if (!blamed.has(formatKey(key))) {
      blamed.add(formatKey(key))
      problems.push({ key, message: describe(issue, key, value) })
    }
  }
  for (const issue of issues) add(issue, [])
  return problems.filter(({ message }) => !misspelt.has(message))
}
