import type { LoadedConfig } from '../config/loaded.ts'
import { ConfigError } from '../config/problem.ts'
import type { Bans } from '../policy/bans/index.ts'
import { explanationJson } from '../policy/explain/format.ts'
import { Explainer } from '../policy/explain/index.ts'
import type { ExplainRequest, ExplainResult } from './api-types.ts'
import { badRequest } from './requests.ts'

const explainers = new WeakMap<LoadedConfig, Explainer>()

export async function explain(
  loaded: LoadedConfig,
  hasHooks: boolean,
  request: ExplainRequest,
  findBan: Bans['find'],
): Promise<ExplainResult> {
  try {
    const explainer = explainers.get(loaded) ?? (await Explainer.load(loaded, hasHooks))
    explainers.set(loaded, explainer)
    // The operator is to see what acl.http says now.
    explainer.forget()
    return explanationJson(await explainer.explain(request, findBan)) as ExplainResult
  } catch (error) {
    throw error instanceof ConfigError ? badRequest(error.message) : error
  }
}
