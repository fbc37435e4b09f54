// Turns what Ajv has compiled into source that any thread can load, and that reports its work as it goes. The names that
// it calls are supplied by validator.ts.
import { _, type Ajv, type CodeKeywordDefinition, str, type ValidateFunction } from 'ajv'
import standalone from 'ajv/dist/standalone/index.js'
import { safeLength } from './backtracking.ts'

/** Replaces Ajv's own, which compares every pair of items. */
export const UNIQUE_ITEMS: CodeKeywordDefinition = {
  keyword: 'uniqueItems',
  type: 'array',
  schemaType: 'boolean',
  error: {
    message: ({ params: { pair } }) =>
      str`must NOT have duplicate items (items ## ${_`${pair}[0]`} and ${_`${pair}[1]`} are identical)`,
  },
  code(context) {
    if (!context.schema) return
    const pair = context.gen.const('pair', _`findDuplicate(${context.data})`)
    context.setParams({ pair })
    context.fail(pair)
  },
}

const STRING = /"(?:[^"\\]|\\.)*"/.source
// Strings come from the schema. They are matched too, so that nothing inside one is taken for code.
const PLACES = new RegExp(
  `${STRING}|new RegExp\\((${STRING}), "u"\\)|(=\\{\\}\\)\\{|\\bfor\\((?:${STRING}|[^{"])*\\{)|vErrors\\.push\\(|\\.errors = vErrors;|Object\\.keys\\(`,
  'g',
)

const REPLACEMENTS = new Map([
  ['vErrors.push(', 'addError(vErrors, '],
  ['.errors = vErrors;', '.errors = fewErrors(vErrors);'],
  ['Object.keys(', 'keysOf('],
])

export function validatorSource(ajv: Ajv, validate: ValidateFunction): string {
  return standalone.default(ajv, validate).replace(PLACES, (found, pattern?: string, startOfBody?: string) => {
    if (pattern) return `pattern(${pattern}, ${safeLength(JSON.parse(pattern))})`
    return startOfBody ? `${found}step();` : (REPLACEMENTS.get(found) ?? found)
  })
}
