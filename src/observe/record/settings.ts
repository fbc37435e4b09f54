import type { LoadedConfig } from '../../config/loaded.ts'
import { ConfigError } from '../../config/problem.ts'
import { LONGEST_PAYLOAD } from '../events/format.ts'
import { selectionProblem } from '../events/selection.ts'
import { attributesOfPolicy } from '../tap/attributes.ts'
import type { WatchOptions } from '../tap/watcher.ts'
import type { Retention } from './directory.ts'

export interface RecordSettings extends Retention {
  directory: string
  /** A file is ended at this size, or at this age. Only whole files are deleted, so each is a small part of the log. */
  fileSize: number
  fileAge: number
  watch: WatchOptions
}

const PARTS = 8
const LARGEST_FILE = 128 * 2 ** 20
const HOUR = 3_600_000

/** Undefined where there is no `record`. Throws a ConfigError. */
export function recordSettings({ config, locate }: LoadedConfig): RecordSettings | undefined {
  if (!config.record) return undefined
  const { directory, maxSize, keep, filter } = config.record
  const message = selectionProblem(filter)
  if (message) throw new ConfigError({ place: locate(['record', 'filter', 'types']), message })
  const part = Math.floor(maxSize / PARTS)
  return {
    directory,
    maxSize,
    keep,
    fileSize: Math.min(part, LARGEST_FILE),
    fileAge: Math.min(keep / PARTS, HOUR),
    watch: {
      filter,
      attributes: attributesOfPolicy(config),
      present: true,
      maxPayload: Math.min(part, LONGEST_PAYLOAD),
      maxRate: undefined,
    },
  }
}
