import type { AddressInfo } from 'node:net'
import type { Logger } from 'pino'
import type { LoadedConfig } from '../config/loaded.ts'
import type { Messaging } from '../library/messaging/types.ts'
import type { AuditWriter } from '../observe/audit/types.ts'
import type { Counts } from '../observe/counts.ts'
import type { Decoders } from '../observe/decoders/index.ts'
import type { History } from '../observe/history/history.ts'
import type { Usage } from '../observe/usage.ts'
import type { Policy } from '../policy/built-ins.ts'
import type { SessionContext } from '../session/context.ts'
import type { Session } from '../session/session.ts'
import type { Sessions } from '../session/sessions.ts'

/** All of a running proxy that the admin API reads or acts on. */
export interface AppSources {
  /** Where the admin server is bound. */
  address: AddressInfo
  /** The config in use, which a reload replaces. */
  loaded(): LoadedConfig
  log: Logger
  counts: Counts
  usage: Pick<Usage, 'all' | 'of'>
  /** Undefined with `history: false`. */
  history: History | undefined
  audit: AuditWriter
  /** `reader()` gives one for each tap. They follow a reload by themselves. */
  decoders(): Decoders
  policy: Policy
  messaging: Pick<Messaging, 'publish'>
  sessions: Sessions
  /** Its `tap` is set while someone watches. */
  context: SessionContext
  /** The names of the user's hooks. */
  hooks: string[]
  /** Drops what the policy has cached about a client. */
  forget(session: Session): void
}
