import { z } from 'zod'
import { nameProblem } from '../../topics/validity.ts'
import { matcherSchema } from './matcher.ts'

function matchProblem(source: string): string | undefined {
  try {
    new RegExp(source)
  } catch (error) {
    return (error as Error).message
  }
  // With an empty alternative it matches the empty text, and the result has a slot for each group.
  const slots = new RegExp(`${source}|`).exec('')?.length
  return slots === 1 ? 'expected a group in parentheses around the tenant, as in "@([a-z0-9-]+)$"' : undefined
}

function prefixProblem(prefix: string): string | undefined {
  if (prefix === '') return undefined
  if (!prefix.includes('${tenant}/') || !prefix.endsWith('/')) {
    return 'expected a prefix that holds "${tenant}/" and ends in "/", or "" to leave topics alone'
  }
  const sample = prefix.replaceAll('${tenant}', 'tenant')
  if (sample.includes('${')) return 'expected no variable but ${tenant}'
  const problem = sample.startsWith('$') ? 'starts with $, which is the broker’s own' : nameProblem(sample)
  return problem && `the prefix ${problem}`
}

const textWithout = (findProblem: (text: string) => string | undefined) =>
  z.string().superRefine((text, context) => {
    const message = findProblem(text)
    if (message) context.addIssue({ code: 'custom', message })
  })

const exemption = z.union([z.string().min(1), matcherSchema]).refine(
  (entry) => {
    if (typeof entry === 'string') return true
    const { attributes = {}, ...others } = entry
    return [...Object.values(attributes), ...Object.values(others)].some((values) => values !== undefined)
  },
  { error: 'an empty matcher would exempt every client' },
)

export const tenantsSchema = z.strictObject({
  from: z
    .string()
    .min(1)
    .default('${username}')
    .describe(
      'The text that names the tenant, with ${username}, ${clientId} or ${attributes.NAME}. A tenant that a hook has set overrides it.',
    ),
  match: textWithout(matchProblem)
    .optional()
    .describe(
      'A regular expression that is applied to that text. Its first group is the tenant. Default: the whole text.',
    ),
  prefix: textWithout(prefixProblem)
    .default('tenants/${tenant}/')
    .describe(
      'What is put before a tenant’s topics at the broker. It must contain ${tenant}/ and end in /, or be empty to leave topics alone.',
    ),
  exempt: z
    .array(exemption)
    .default([])
    .describe(
      'The clients that have no tenant and see the broker’s own topics. Each entry is a username or a matcher.',
    ),
})
