import type { KeyPath, LoadedConfig } from '../../config/loaded.ts'
import { ConfigError, type Problem } from '../../config/problem.ts'
import type { AclConfig } from '../../config/schema/acl.ts'
import { parseConditions } from '../matcher.ts'
import { parseTemplate } from '../template.ts'
import { decision } from './decision.ts'
import { bitsOf } from './kinds.ts'
import { deniesFirst, ruleTopic, templateProblem, type UnrankedRule } from './rule.ts'

type RuleConfig = AclConfig['rules'][number]

function nativeRule(config: RuleConfig, index: number, loaded: LoadedConfig): UnrankedRule {
  const locate = (key: KeyPath) => loaded.locate(['acl', 'rules', index, ...key])
  const permission = config.deny ? 'deny' : 'allow'
  const name = config.id ?? `acl.rules[${index}]`
  const topics = config.topics.map((text, position) => {
    const place = locate(['topics', position])
    const template = parseTemplate(text, place)
    const problem = templateProblem(template)
    if (problem) throw new ConfigError({ place, message: `the topic ${JSON.stringify(text)} of ${name} ${problem}` })
    return ruleTopic(text, template)
  })
  const allows = permission === 'allow'
  return {
    bits: bitsOf({ permission, action: config[permission] ?? 'all', qos: config.qos, retain: config.retain }),
    topics,
    conditions: parseConditions(config.when ?? {}, { locate: (key) => locate(['when', ...key]), inDoubt: !allows }),
    decision: decision(allows, 'rules', allows ? 'an allow rule matches' : 'a deny rule matches', name, locate([])),
  }
}

/** `acl.rules`, the denies first. The error names every rule that is wrong. */
export function nativeRules(loaded: LoadedConfig): UnrankedRule[] {
  const problems: Problem[] = []
  const rules = (loaded.config.acl?.rules ?? []).flatMap((config, index) => {
    try {
      return nativeRule(config, index, loaded)
    } catch (error) {
      if (!(error instanceof ConfigError)) throw error
      problems.push(...error.problems)
      return []
    }
  })
  if (problems.length > 0) throw new ConfigError(...problems)
  return deniesFirst(rules)
}
