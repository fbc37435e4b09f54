// Reads and validates what a request brings.
import type { IncomingMessage } from 'node:http'
import type { Context } from 'hono'
import { HTTPException } from 'hono/http-exception'
import { z } from 'zod'
import { formatKey } from '../config/loaded.ts'
import { nearest } from '../runtime/text/nearest.ts'

const LARGEST_BODY = 256 * 1024

export const badRequest = (message: string): HTTPException => new HTTPException(400, { message })

function unknownKey(name: string, known: string[]): string {
  const meant = nearest(name, known)
  const remedy = meant ? `did you mean "${meant}"?` : `this route takes ${known.join(', ') || 'none'}`
  return `unknown key ${JSON.stringify(name)}; ${remedy}`
}

function checked<T>(schema: z.ZodType<T>, value: unknown): T {
  const result = schema.safeParse(value)
  if (result.success) return result.data
  const { issues } = result.error
  // A misspelled key is the cause of the one that is then missing.
  const stray = issues.find((issue) => issue.code === 'unrecognized_keys')
  if (stray?.path.length === 0 && schema instanceof z.ZodObject) {
    throw badRequest(unknownKey(stray.keys[0] ?? '', Object.keys(schema.shape)))
  }
  const { path = [], message } = issues[0] ?? {}
  throw badRequest([formatKey(path as string[]), message].filter(Boolean).join(': '))
}

export const readQuery = <T>({ req }: Context, schema: z.ZodType<T>): T => checked(schema, req.query())

export async function readBody<T>(request: IncomingMessage, schema: z.ZodType<T>): Promise<T> {
  const chunks: Buffer[] = []
  let size = 0
  let body: unknown
  try {
    // The rest of a body that is too large is left to the server, so that the answer still gets out.
    for await (const chunk of request.iterator({ destroyOnReturn: false })) {
      size += chunk.length
      if (size > LARGEST_BODY) break
      chunks.push(chunk)
    }
    body = JSON.parse(Buffer.concat(chunks).toString())
  } catch {
    if (size <= LARGEST_BODY) throw badRequest('the body is not JSON')
  }
  if (size > LARGEST_BODY) throw new HTTPException(413, { message: `the body is over ${LARGEST_BODY / 1024} KiB` })
  return checked(schema, body)
}
