import type { Socket } from 'node:net'
import type { Target } from './target.ts'

export type Row = Record<string, unknown>

export interface Result {
  readonly columns: readonly string[]
  readonly rows: readonly Row[]
}

/** What the pool needs of a driver. The pool owns the socket, and ends a connection at once by destroying that. */
export interface Connection {
  /** Rejects with a QueryError where the connection is still good, and stops reading after `MOST_ROWS`. */
  query(text: string, values: (string | null)[]): Promise<Result>
  /** Says goodbye, so that the server logs no aborted connection. */
  end(): void
}

export type Connect = (target: Target, socket: Socket) => Promise<Connection>

export const MOST_ROWS = 2000

/** The database answered, and refused the query or the login. Waiting will not mend that. */
export class QueryError extends Error {}

/** A client's value does not fit its column's type, as a name does not fit a number. */
export class ValueError extends QueryError {}

export class TooManyRowsError extends QueryError {
  constructor() {
    super(`it gave more than ${MOST_ROWS} rows`)
  }
}
