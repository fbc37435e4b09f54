// Compiles schemas on another thread: loading Ajv, or compiling one large schema, would hold up every client.
import { ConfigError } from '../../config/problem.ts'
import { Thread } from '../../runtime/thread.ts'
import type { CompilerReply, CompilerRequest } from './compiler-worker.ts'
import type { CompiledSchema } from './schema-files.ts'

const TIMEOUT_MS = 60_000
const IDLE_MS = 1000

const thread = new Thread<CompilerRequest, CompilerReply>(
  new URL('./compiler-worker.ts', import.meta.url),
  { maxYoungGenerationSizeMb: 8 },
  IDLE_MS,
)
let last: Promise<unknown> = Promise.resolve()

async function converse(file: string, read: (file: string) => string): Promise<CompiledSchema> {
  let request: CompilerRequest = { compile: file }
  for (;;) {
    const reply: CompilerReply = await thread.ask(request, TIMEOUT_MS).catch((cause: Error) => {
      // No ConfigError, since the file is not at fault.
      throw new Error(`${file} could not be compiled: ${cause.message}`, { cause })
    })
    if ('source' in reply) return reply
    if ('problems' in reply) throw new ConfigError(...reply.problems)
    try {
      request = { text: read(reply.read) }
    } catch (error) {
      if (!(error instanceof ConfigError)) throw error
      request = { problems: error.problems }
    }
  }
}

/** Compiles a schema file, and the files that it refers to. Rejects with a ConfigError. */
export function compile(file: string, read: (file: string) => string): Promise<CompiledSchema> {
  const compiled = last.then(() => converse(file, read))
  last = compiled.catch(() => {})
  return compiled
}
