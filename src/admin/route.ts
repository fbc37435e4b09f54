// What a route of the admin API states about itself. The server, its checks and the OpenAPI description are made from this.
import type { Writable } from 'node:stream'
import type { z } from 'zod'
import type { Role } from './api-types.ts'
import type { View } from './view/index.ts'

export interface RouteCall<Input> {
  /** All that a handler can reach. It is already limited to the caller's role and tenant. */
  view: View
  /** The body if the route has one, and otherwise the query. */
  input: Input
  /** The value of the path's `:name`. */
  parameter: string
}

export interface Stream {
  /** Sends the response's head, and returns its body. */
  open(headers: Record<string, string>): Writable
  /** Aborts when a reload revokes or changes the caller's token. The connection is cut a moment later. */
  revoked: AbortSignal
}

type Answering<Input, Output> =
  | {
      answer: 'json'
      response: z.ZodType<Output>
      handle(call: RouteCall<Input>): NoInfer<Output> | Promise<NoInfer<Output>>
    }
  /** JSON too, but long, and so sent in pieces. */
  | { answer: 'list'; response: z.ZodType<Output>; handle(call: RouteCall<Input>): AsyncIterable<string> }
  /** JSON Lines without an end. `response` describes one line. */
  | { answer: 'lines'; response: z.ZodType<Output>; handle(call: RouteCall<Input>, stream: Stream): void }
  | { answer: 'nothing'; response?: undefined; handle(call: RouteCall<Input>): void | Promise<void> }

export type Route<Input = unknown, Output = unknown> = Answering<Input, Output> & {
  /** OpenAPI's `operationId`. */
  name: string
  summary: string
  method: 'GET' | 'POST' | 'DELETE'
  /** Below /api, with at most one `:name`. */
  path: string
  /** The least that a token needs. */
  role: Role
  /** What a tenant's token gets: the route, with a view of its tenant alone, or 403. */
  tenantToken: 'scoped' | 'refused'
  query?: z.ZodType<Input>
  body?: z.ZodType<Input>
  /** Its own errors by status, besides those that any route can give. */
  errors?: Record<number, string>
}

export const defineRoute = <Input, Output>(route: Route<Input, Output>): Route => route as Route
