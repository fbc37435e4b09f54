/** Format version 1, which every later release must keep: add types and optional fields, and change nothing. */
export const AUDIT_VERSION = 1

export const AUDIT_TYPES = [
  'login',
  'login-failed',
  'logout',
  'denied',
  'kick',
  'ban',
  'unban',
  'reload',
  'tap',
  'publish',
  'usage',
  /** Lines that could not be written. */
  'gap',
] as const

export type AuditType = (typeof AUDIT_TYPES)[number]

export interface AuditWriter {
  /** `fields` must hold no secret and no payload. Returns false where the line could not be taken. */
  write(type: AuditType, fields: object): boolean
  /** Resolves once the lines so far would outlast the process, or the disk has turned out to be full or slow. */
  written(): Promise<void>
}

/** Where the lines go. */
export interface Sink {
  /** Returns false where it has no room. An `essential` line may use room that is kept for those. */
  append(line: string, essential: boolean): boolean
  /** Resolves once all that was appended would outlast the process. It gives up soon on a disk that is full or slow. */
  written(): Promise<void>
  /** Resolves once all that was appended is stored, or no more of it can be. */
  flush(): Promise<void>
  /** Resolves to how many lines it had to give up. */
  close(): Promise<number>
}
