import { basename } from 'node:path'
import type { ValidateFunction } from 'ajv'
import type { Message } from '../chain/hook.ts'
import { deny, type Refusal } from '../chain/refusal.ts'
import type { LoadedConfig } from '../config/loaded.ts'
import { ConfigError, formatProblem, type Problem } from '../config/problem.ts'
import { onFirstUse } from '../runtime/first-use.ts'
import { FilterIndex } from '../topics/filter-index.ts'
import { filterProblem } from '../topics/validity.ts'
import type { BuiltIn } from './built-in.ts'
import { parsePayload, schemaProblem } from './payload/payload-problem.ts'
import type { CompiledSchema } from './payload/schema-files.ts'

const loadCompiler = onFirstUse(() => import('./payload/schema-files.ts'))

interface PayloadSchema {
  file: string
  validate: ValidateFunction
}

/** A config's `schemas`, by topic. Throws a ConfigError. */
export async function loadSchemas(
  loaded: LoadedConfig,
): Promise<{ index: FilterIndex<PayloadSchema>; warnings: Problem[] }> {
  const index = new FilterIndex<PayloadSchema>()
  const compiled = new Map<string, CompiledSchema>()
  for (const [position, { topic, schema: file }] of loaded.config.schemas.entries()) {
    const problem = topic.includes('${') ? 'holds a variable; use + for that level' : filterProblem(topic)
    if (problem) {
      const place = loaded.locate(['schemas', position, 'topic'])
      throw new ConfigError({ place, message: `the topic ${JSON.stringify(topic)} of schemas[${position}] ${problem}` })
    }
    // Ajv takes megabytes, which a proxy without schemas is spared.
    const { compileSchema } = await loadCompiler()
    const schema = compiled.get(file) ?? compileSchema(file, ['schemas', position, 'schema'], loaded)
    compiled.set(file, schema)
    index.add(topic, { file, validate: schema.validate })
  }
  return { index, warnings: [...compiled.values()].flatMap(({ warnings }) => warnings) }
}

function judge(applying: PayloadSchema[], message: Message): Refusal | undefined {
  if (applying.length === 0) return undefined
  const { payload } = message
  // That is how a retained message is cleared.
  if (payload.length === 0 && message.retain) return undefined
  const parsed = parsePayload(payload)
  for (const { file, validate } of applying) {
    const problem = typeof parsed === 'string' ? parsed : schemaProblem(validate, parsed.data)
    if (problem) return deny(problem, { code: 'bad-payload', rule: basename(file) })
  }
  return undefined
}

export const schemas: BuiltIn = (context) => async (loaded) => {
  if (loaded.config.schemas.length === 0) return {}
  const { index, warnings } = await loadSchemas(loaded)
  return {
    hook: { name: 'schemas', authPublish: (_, message) => judge(index.match(message.topic), message) },
    commit() {
      for (const warning of warnings) context.log.warn({ problem: formatProblem(warning) }, 'doubtful schema')
    },
  }
}
