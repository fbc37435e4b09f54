import type { LoadedConfig } from '../../config/loaded.ts'
import { ConfigError, formatProblem, type Problem } from '../../config/problem.ts'
import { onFirstUse } from '../../runtime/first-use.ts'
import { Turn } from '../../runtime/turns.ts'
import { FilterIndex } from '../../topics/filter-index.ts'
import { filterProblem } from '../../topics/validity.ts'
import type { BuiltIn } from '../built-in.ts'
import type { PayloadSchema } from './load-schema.ts'

const importLoader = onFirstUse(() => import('./load-schema.ts'))
const importJudge = onFirstUse(() => import('./judge.ts'))

type ByFile = ReadonlyMap<string, PayloadSchema>

/** A config's `schemas`, by topic. Those of `earlier` whose files have not changed are kept. Throws a ConfigError. */
export async function loadSchemas(
  loaded: LoadedConfig,
  earlier: ByFile = new Map(),
): Promise<{ index: FilterIndex<PayloadSchema>; byFile: ByFile; warnings: Problem[] }> {
  const index = new FilterIndex<PayloadSchema>()
  const byFile = new Map<string, PayloadSchema>()
  const turn = new Turn()
  for (const [position, { topic, schema: file }] of loaded.config.schemas.entries()) {
    const problem = topic.includes('${') ? 'holds a variable; use + for that level' : filterProblem(topic)
    if (problem) {
      const place = loaded.locate(['schemas', position, 'topic'])
      throw new ConfigError({ place, message: `the topic ${JSON.stringify(topic)} of schemas[${position}] ${problem}` })
    }
    const { loadSchema } = await importLoader()
    const key = ['schemas', position, 'schema']
    const schema = byFile.get(file) ?? (await loadSchema(file, key, loaded, earlier.get(file)))
    byFile.set(file, schema)
    index.add(topic, schema)
    if (turn.over) await turn.next()
  }
  return { index, byFile, warnings: [...byFile.values()].flatMap(({ warnings }) => warnings) }
}

export const schemas: BuiltIn = (context) => {
  let inForce: ByFile | undefined
  return async (loaded) => {
    if (loaded.config.schemas.length === 0) return {}
    const { index, byFile, warnings } = await loadSchemas(loaded, inForce)
    const { judgePayload } = await importJudge()
    return {
      hook: {
        name: 'schemas',
        authPublish(client, message) {
          const applying = index.match(message.topic)
          if (applying.length === 0) return undefined
          const { payload } = message
          // That is how a retained message is cleared.
          return payload.length === 0 && message.retain ? undefined : judgePayload(applying, payload, client)
        },
      },
      commit() {
        inForce = byFile
        for (const warning of warnings) context.log.warn({ problem: formatProblem(warning) }, 'doubtful schema')
      },
    }
  }
}
