import type { RequestListener } from 'node:http'
import type { AddressInfo } from 'node:net'
import type { Logger } from 'pino'
import type { LoadedConfig } from '../config/loaded.ts'
import type { SessionContext } from '../session/context.ts'
import type { Sessions } from '../session/sessions.ts'
import type { Counts } from '../telemetry/counts.ts'

export interface AppSources {
  /** Where the admin server is bound. */
  address: AddressInfo
  /** The config in use, which a reload replaces. */
  loaded(): LoadedConfig
  log: Logger
  counts: Counts
  sessions: Sessions
  /** Its `tap` is set while someone watches. */
  context: SessionContext
  /** The names of the user's hooks. */
  hooks: string[]
}

export interface App {
  handle: RequestListener
  /** All sessions have ended. Resolves once the watchers have been sent the last events, or a short time has passed. */
  close(): Promise<void>
}

export function createApp(_sources: AppSources): App {
  return { handle: (_request, response) => response.writeHead(404).end(), close: async () => {} }
}
