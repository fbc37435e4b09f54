// The worker thread that parses and validates one large config for a reload, and then ends.
import { parentPort, workerData } from 'node:worker_threads'
import { runAtOnce } from '../runtime/steps.ts'
import { FileReader, type FileState, type ReadGuard } from './files.ts'
import { fromPieces, toPieces } from './large-values.ts'
import { type ConfigSource, type Parsed, parseConfig } from './load.ts'
import { ConfigError, type Problem } from './problem.ts'

export interface Job {
  source: ConfigSource
  /** In place of `source.values`. */
  values: Uint8Array[] | undefined
  /** What the reload has read already. */
  files: Map<string, FileState>
}

export interface Answer {
  outcome: (Omit<Parsed, 'config'> & { pieces: Uint8Array[] }) | { problems: readonly Problem[] }
  /** The files that the worker read or tried to, and what the reload's guard has yet to see of them. */
  files: [string, FileState][]
  reads: Parameters<ReadGuard>[]
}

function answer({ source, values, files }: Job): Answer {
  const reads: Answer['reads'] = []
  const reader = new FileReader((...read) => void reads.push(read))
  for (const [file, state] of files) reader.files.set(file, state)
  let outcome: Answer['outcome']
  try {
    const { config, ...rest } = parseConfig({ ...source, values: values && runAtOnce(fromPieces(values)) }, reader)
    outcome = { ...rest, pieces: runAtOnce(toPieces(config)) }
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error
    outcome = { problems: error.problems }
  }
  return { outcome, reads, files: [...reader.files].filter(([file]) => !files.has(file)) }
}

parentPort?.postMessage(answer(workerData))
