import { HTTPException } from 'hono/http-exception'
import { stampOf } from '../config/files.ts'
import type { LoadedConfig } from '../config/loaded.ts'
import { ConfigError, formatPlace } from '../config/problem.ts'
import { explanationJson } from '../policy/explain/format.ts'
import { Explainer } from '../policy/explain/index.ts'
import type { ExplainRequest, ExplainResult } from './api-types.ts'
import { badRequest } from './requests.ts'

const explainers = new WeakMap<LoadedConfig, Explainer>()

/** An explainer reads the ACL file itself, and must not answer by rules that the proxy has not taken up. */
function assertInUse({ config, files }: LoadedConfig): void {
  const file = config.acl?.file
  if (file === undefined || files.get(file)?.stamp === stampOf(file)) return
  const message = `${formatPlace({ file })} has changed since the proxy read it; ask again after a reload has succeeded`
  throw new HTTPException(503, { message })
}

export async function explain(loaded: LoadedConfig, request: ExplainRequest): Promise<ExplainResult> {
  try {
    if (!explainers.has(loaded)) assertInUse(loaded)
    const explainer = explainers.get(loaded) ?? (await Explainer.load(loaded))
    explainers.set(loaded, explainer)
    return explanationJson(await explainer.explain(request)) as ExplainResult
  } catch (error) {
    throw error instanceof ConfigError ? badRequest(error.message) : error
  }
}
