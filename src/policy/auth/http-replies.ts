// How the services that `auth.http` and `acl.http` have in common say yes and no.
import { z } from 'zod'
import { fetchBounded, type Reply, type Request } from './fetch-bounded.ts'
import { firstProblem } from './grants.ts'
import type { HttpConfig } from './http-request.ts'

const LARGEST_ANSWER = 256 * 1024
const LONGEST_QUOTE = 200

/** The service answered, but with no decision. Nobody is refused for that. */
export class BadAnswerError extends Error {}

export interface Verdict {
  allowed: boolean
  /** For the log. */
  detail: string
}

export const askService = (request: Request, signal: AbortSignal): Promise<Reply> =>
  fetchBounded(request, signal, LARGEST_ANSWER)

export const clip = (text: string): string => text.slice(0, LONGEST_QUOTE)

export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

/** Throws a BadAnswerError. */
export function parseAnswer<Schema extends z.ZodType>(schema: Schema, answer: unknown): z.output<Schema> {
  if (answer === undefined) throw new BadAnswerError('the service’s answer is not JSON')
  const parsed = schema.safeParse(answer)
  if (!parsed.success) throw new BadAnswerError(firstProblem(parsed.error, 'the service’s answer'))
  return parsed.data
}

/** A 2xx allows, and a 4xx refuses. Throws a BadAnswerError for a status that is not about the client. */
export function readStatus({ status }: Reply): Verdict {
  const detail = `the service answered ${status}`
  const allowed = status >= 200 && status < 300
  if (allowed || (status >= 400 && status < 500 && status !== 408 && status !== 429)) return { allowed, detail }
  throw new BadAnswerError(detail)
}

const emqxAnswer = z.looseObject({ result: z.enum(['allow', 'deny', 'ignore']) })

/** `fields` is the whole body. Throws a BadAnswerError. */
export function readEmqx(reply: Reply): Verdict & { fields?: Record<string, unknown> } {
  const byStatus = readStatus(reply)
  if (!byStatus.allowed || reply.status === 204) return byStatus
  if (reply.status !== 200) throw new BadAnswerError(byStatus.detail)
  const isForm = reply.type?.toLowerCase().startsWith('application/x-www-form-urlencoded')
  const answer = isForm ? Object.fromEntries(new URLSearchParams(reply.body.trim())) : parseJson(reply.body)
  const fields = parseAnswer(emqxAnswer, answer)
  return { allowed: fields.result === 'allow', detail: `the service answered ${fields.result}`, fields }
}

/** Go matches a JSON key to its field in any case, and services do write `Ok`. */
const okOf = (answer: unknown): unknown =>
  typeof answer === 'object' && answer !== null
    ? Object.entries(answer).findLast(([key]) => key.toLowerCase() === 'ok')?.[1]
    : undefined

/**
 * With no `mode`, only what is a yes in some mode and plainly no refusal in another allows: were the default `status`, a
 * service that refuses with 200 and a body would admit everyone. Its text is never quoted, as it may echo a password.
 */
export function readGoAuth(reply: Reply, mode: HttpConfig['response']): Verdict {
  const byStatus = readStatus(reply)
  if (!byStatus.allowed || mode === 'status') return byStatus
  const text = reply.body.trim()
  const isOk = mode === 'text' ? text === 'ok' : /^ok$/i.test(text)
  if (mode !== 'json' && isOk) return { allowed: true, detail: 'the service answered ok' }
  if (mode === 'text') return { allowed: false, detail: 'the service answered a text other than ok' }
  if (!mode && text === '') return byStatus
  const answer = parseJson(text)
  if (mode && answer === undefined) throw new BadAnswerError('the service’s answer is not JSON')
  const ok = okOf(answer)
  if (mode || ok !== undefined) return { allowed: ok === true, detail: `the service answered ok: ${ok === true}` }
  return { allowed: false, detail: `${byStatus.detail} without ok; if its status alone decides, set response: status` }
}
