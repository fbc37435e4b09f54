import type { LoadedConfig } from '../../config/loaded.ts'
import { ConfigError } from '../../config/problem.ts'
import { ruleAt } from '../../policy/explain/format.ts'
import { Explainer } from '../../policy/explain/index.ts'
import type { AskRules } from './refused-topic.ts'
import { brief } from './table.ts'

/** Asks a config's own rules about refusals. `acl.http` is left out: a look at the findings must not load a service. */
export async function rulesOf(loaded: LoadedConfig, hasHooks?: boolean): Promise<AskRules> {
  const { config } = loaded
  const local = config.acl?.http
    ? { ...loaded, config: { ...config, acl: { ...config.acl, http: undefined } } }
    : loaded
  const explainer = await Explainer.load(local, hasHooks)
  return async ({ client, ...request }) => {
    const { id: clientId, username, tenant, attributes, address } = client
    try {
      const answer = await explainer.explain({ ...request, clientId, username, tenant, attributes, address })
      if (answer.allowed) return local === loaded ? ['the config as it is now allows this'] : []
      const [miss] = answer.misses
      return [
        ...(answer.rule && answer.place ? [`the rule is ${ruleAt(answer.rule, answer.place)}`] : []),
        ...(miss ? [`nearest miss: ${ruleAt(miss.rule, miss.place)}: ${miss.why.map(brief).join('; ')}`] : []),
      ]
    } catch (error) {
      if (!(error instanceof ConfigError)) throw error
      return [`the rules could not be asked: ${brief(error.message)}`]
    }
  }
}
