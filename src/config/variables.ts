import { nearest } from '../runtime/text/nearest.ts'
import { formatKey, isWithin, type KeyPath, type KeyProblem } from './loaded.ts'
import { mapStrings, typedAs } from './schema-walk.ts'

export interface VariableSources {
  env: NodeJS.ProcessEnv
  readFile(path: string, key: KeyPath): string
}

const VARIABLE = /\$\{([^${}]*)(\}?)/g
const SOURCES = ['env', 'file']

/** Where the built-in policy fills in variables of its own, such as `${username}`, for each client. */
const POLICY_TEMPLATES: KeyPath[] = [
  ['acl'],
  ['tenants'],
  ['auth', 'clientId'],
  ['auth', 'http'],
  ['auth', 'sql', 'user'],
  ['auth', 'sql', 'grants'],
]
const isPolicyTemplate = (key: KeyPath): boolean => POLICY_TEMPLATES.some((parent) => isWithin(key, parent))
const isHookOption = (key: KeyPath): boolean => key[0] === 'hooks' && key[2] === 'options'
/** Passwords, tokens, URLs with credentials, headers and hooks' options stand in these, so no error quotes their text. */
const mayBeSecret = (key: KeyPath): boolean =>
  isWithin(key, ['acl', 'http']) ||
  (['broker', 'listeners', 'admin', 'auth', 'hooks'].includes(String(key[0])) && key[1] !== 'clientId')
const countVariables = (text: string): number => text.split('${').length - 1

/** Fills in `${env:NAME}` and `${file:PATH}`, in one pass: what they give is never read as a variable, or shown. */
export function fillVariables(values: unknown, sources: VariableSources): { values: unknown; problems: KeyProblem[] } {
  const problems: KeyProblem[] = []

  function fill(text: string, key: KeyPath): unknown {
    const complain = (message: string): string => {
      problems.push({ key, message })
      return ''
    }
    const where = formatKey(key)
    let filledIn = 0
    const filled = text.replace(VARIABLE, (whole, inside: string, closed: string) => {
      const [, source = '', name = ''] = /^([^:.]*)[:.]?(.*)$/s.exec(inside) ?? []
      if (SOURCES.includes(source) && inside[source.length] === ':') {
        filledIn++
        if (!closed || !name)
          return complain(`${where} has an unfinished variable; write \${env:NAME} or \${file:PATH}`)
        if (source === 'file') return sources.readFile(name, key).replace(/\n+$/, '')
        const value = Object.hasOwn(sources.env, name) ? sources.env[name] : undefined
        if (value !== undefined) return value
        if (name.includes(':')) return complain(`${where}: \${env:NAME} takes no default value`)
        const similar = nearest(name, Object.keys(sources.env))
        return complain(
          `${where} needs the environment variable ${name}, which is not set${similar ? `; did you mean ${similar}?` : ''}`,
        )
      }
      const meant = name && nearest(source, SOURCES)
      if (!closed || (!meant && (isPolicyTemplate(key) || isHookOption(key)))) return whole
      if (mayBeSecret(key)) {
        const advice =
          'only ${env:NAME} and ${file:PATH} work here, and a value that holds "${" must come from one of them'
        return complain(`unknown variable in ${where}; ${advice}`)
      }
      const advice = meant
        ? `did you mean \${${meant}:${name}}?`
        : /^[A-Z][A-Z\d_]*$/.test(inside)
          ? `did you mean \${env:${inside}}?`
          : 'only ${env:NAME} and ${file:PATH} work here'
      return complain(`unknown variable ${whole} in ${where}; ${advice}`)
    })
    if (filledIn === 0) return text
    const changesVariables =
      countVariables(filled) > countVariables(text) - filledIn || /\$\{[^}]*\$\{(env|file):/.test(text)
    if (isPolicyTemplate(key) && changesVariables) {
      complain(
        `what \${env:…} or \${file:…} gives in ${where} would be read as a variable; write variables in the config itself`,
      )
    }
    return typedAs(filled, key)
  }

  return { values: mapStrings(values, (text, key) => (text.includes('${') ? fill(text, key) : text)), problems }
}
