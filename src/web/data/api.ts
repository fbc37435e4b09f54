import type { ApiError } from '../../admin/api-types.ts'
import { storedItem } from './browser.ts'

const ANSWER_TIMEOUT_MS = 10_000

export const token = storedItem('sessionStorage', 'mproxy-token')

export class Failure extends Error {
  /** 0 where no answer came. */
  readonly status: number

  constructor(status: number, message: string) {
    super(message)
    this.status = status
  }
}

export const asFailure = (error: unknown): Failure =>
  error instanceof Failure ? error : new Failure(0, 'the proxy does not answer')

function headers(): Headers {
  if (token.value === null) return new Headers()
  try {
    // A header takes one byte for each character, and the proxy compares UTF-8.
    return new Headers({ authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(token.value))}` })
  } catch {
    throw new Failure(401, 'no header can hold this token')
  }
}

/** By default a GET, or with a body a POST. The path is relative, so that the page also works under a reverse proxy's prefix. */
export async function request(
  path: string,
  signal: AbortSignal,
  body?: object,
  method = body ? 'POST' : 'GET',
): Promise<Response> {
  const init = { signal, headers: headers(), cache: 'no-store' } as const
  if (body) init.headers.set('content-type', 'application/json')
  const response = await fetch(`api/${path}`, { ...init, method, body: body && JSON.stringify(body) })
  if (response.ok) return response
  const answer: Partial<ApiError> | null = await response.json().catch(() => null)
  throw new Failure(response.status, String(answer?.error ?? `the answer has status ${response.status}`))
}

/** Rejects only with a Failure. */
export async function ask<Answer>(path: string, body?: object, method?: string): Promise<Answer> {
  try {
    return await (await request(path, AbortSignal.timeout(ANSWER_TIMEOUT_MS), body, method)).json()
  } catch (error) {
    throw asFailure(error)
  }
}
