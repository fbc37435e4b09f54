import type { BrokerKind } from '../../config/broker-kinds.ts'
import type { TlsFiles } from './target.ts'

/** Null where the probe could not find out. A note then says why. */
export type Known = boolean | null

export type VersionName = '3.1' | '3.1.1' | '5'

export interface Misread {
  character: string
  /** What was seen, in words. */
  effect: string
}

export interface Findings {
  /** All topics were under this one. */
  prefix: string
  versions: Record<VersionName, Known>
  qos: Record<0 | 1 | 2, Known>
  shared: Known
  retained: Known
  /** Whether a filter with a wildcard gets retained messages too. */
  retainedForWildcards: Known
  misread: Misread[] | null
  notes: string[]
}

export interface BrokerSection {
  url: string
  tls?: TlsFiles
  version?: '3.1.1'
  kind?: BrokerKind
  reserved?: string
  escape?: true
}

export interface Report extends Findings {
  /** Whether everything was found out. If not, `broker` may lack something. */
  complete: boolean
  broker: BrokerSection
}
