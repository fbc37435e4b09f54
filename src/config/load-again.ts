// Loads a config while clients are being served, and so without keeping the event loop.
import { runInTurns } from '../runtime/steps.ts'
import { startWorker } from '../runtime/thread.ts'
import type { FileReader } from './files.ts'
import { fromPieces, isLarge, toPieces } from './large-values.ts'
import { type ConfigSource, type Parsed, parseConfig, readConfigFile, remember, unchanged } from './load.ts'
import type { Answer, Job } from './load-worker.ts'
import type { LoadedConfig } from './loaded.ts'
import { ConfigError } from './problem.ts'
import type { Config } from './schema/index.ts'

/** So many characters of YAML take about 15 ms to parse and validate. */
const SMALL_TEXT = 4096
/** A few aliases can make a short text a large config. */
const ALIAS = /(^|[\s[,])\*\w/
/** Nearly all that the parser makes lives to the end, so a large young generation would only add to the peak. */
const HEAP = { maxYoungGenerationSizeMb: 4 }

async function askWorker(job: Job, signal: AbortSignal): Promise<Answer> {
  signal.throwIfAborted()
  const worker = startWorker(new URL('./load-worker.ts', import.meta.url), {
    workerData: job,
    env: {},
    resourceLimits: HEAP,
  })
  const stop = () => void worker.terminate()
  signal.addEventListener('abort', stop)
  return new Promise((resolve, reject) => {
    let answer: Answer | undefined
    worker.once('message', (message) => {
      answer = message
    })
    worker.once('error', reject)
    // Only now is its memory free for the rules that are compiled next.
    worker.once('exit', () => {
      signal.removeEventListener('abort', stop)
      if (answer) resolve(answer)
      else reject(new Error('the thread that reads the config ended without an answer'))
    })
  })
}

async function parseInWorker(source: ConfigSource, reader: FileReader, signal: AbortSignal): Promise<Parsed> {
  const { file, flags, requireBroker, env = process.env } = source
  const values = source.values && (await runInTurns(toPieces(source.values)).catch(() => null))
  // A program's values may hold what cannot pass to a thread, such as a function.
  if (values === null) return parseConfig(source, reader)
  const job = { source: { file, flags, requireBroker, env: { ...env } }, values, files: reader.files }
  const { outcome, files, reads } = await askWorker(job, signal)
  reader.adopt(files, reads)
  if ('problems' in outcome) throw new ConfigError(...outcome.problems)
  const { pieces, ...rest } = outcome
  return { ...rest, config: (await runInTurns(fromPieces(pieces))) as Config }
}

async function parse(source: ConfigSource, reader: FileReader, signal: AbortSignal): Promise<Parsed> {
  const text = readConfigFile(source, reader)
  const large = text === undefined ? isLarge(source.values) : text.length > SMALL_TEXT || ALIAS.test(text)
  return large ? parseInWorker(source, reader, signal) : parseConfig(source, reader)
}

/** As `loadConfig`. A config that has not changed is not parsed again, and a large one is parsed in a worker thread. */
export async function loadAgain(source: ConfigSource, reader: FileReader, signal: AbortSignal): Promise<LoadedConfig> {
  const loaded = remember(source, reader, unchanged(source, reader) ?? (await parse(source, reader, signal)))
  const { acl, auth } = loaded.config
  for (const file of [auth?.passwordFile, acl?.file]) if (file !== undefined) await reader.readAhead(file)
  return loaded
}
