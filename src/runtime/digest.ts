import { createHash } from 'node:crypto'

/** A key of fixed size, which keeps neither a secret nor a stranger's long text. */
export const digestOf = (...parts: unknown[]): string =>
  createHash('sha256').update(JSON.stringify(parts)).digest('base64')
