import type { KeyPath, LoadedConfig } from '../../config/loaded.ts'
import { ConfigError, type Problem } from '../../config/problem.ts'
import type { AclConfig } from '../../config/schema/acl.ts'
import { mapInSteps, type Steps } from '../../runtime/steps.ts'
import { conditionsInSteps } from '../matcher.ts'
import { parseTopicTemplate } from '../template.ts'
import { decision } from './decision.ts'
import { bitsOf } from './kinds.ts'
import { ruleTopic, templateProblem, type UnrankedRule } from './rule.ts'

type RuleConfig = AclConfig['rules'][number]

const MAX_PROBLEMS = 20

function* nativeRule(config: RuleConfig, index: number, loaded: LoadedConfig): Steps<UnrankedRule> {
  const locate = (key: KeyPath) => loaded.locate(['acl', 'rules', index, ...key])
  const permission = config.deny ? 'deny' : 'allow'
  const name = config.id ?? `acl.rules[${index}]`
  const topics = yield* mapInSteps(config.topics, (text, position) => {
    const place = locate(['topics', position])
    const template = parseTopicTemplate(text, place)
    const problem = templateProblem(template)
    if (problem) throw new ConfigError({ place, message: `the topic ${JSON.stringify(text)} of ${name} ${problem}` })
    return ruleTopic(text, template)
  })
  const allows = permission === 'allow'
  return {
    bits: bitsOf({ permission, action: config[permission] ?? 'all', qos: config.qos, retain: config.retain }),
    topics,
    conditions: yield* conditionsInSteps(config.when ?? {}, {
      locate: (key) => locate(['when', ...key]),
      inDoubt: !allows,
      listeners: loaded.config.listeners,
    }),
    decision: decision(allows, 'rules', allows ? 'an allow rule matches' : 'a deny rule matches', name, locate([])),
  }
}

/** `acl.rules`, the denies first. The error names the rules that are wrong. */
export function* nativeRules(loaded: LoadedConfig): Steps<UnrankedRule[]> {
  const problems: Problem[] = []
  const denies: UnrankedRule[] = []
  const allows: UnrankedRule[] = []
  for (const [index, config] of (loaded.config.acl?.rules ?? []).entries()) {
    try {
      const rule = yield* nativeRule(config, index, loaded)
      ;(rule.decision.allowed ? allows : denies).push(rule)
    } catch (error) {
      if (!(error instanceof ConfigError)) throw error
      if (problems.push(...error.problems) >= MAX_PROBLEMS) break
    }
    yield
  }
  if (problems.length > 0) throw new ConfigError(...problems)
  return denies.concat(allows)
}
