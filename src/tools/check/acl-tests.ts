import type { LoadedConfig } from '../../config/loaded.ts'
import { ConfigError, type Place, type Problem } from '../../config/problem.ts'
import type { Answer, Explainer } from '../../policy/explain/index.ts'
import { type Question, questionProblem } from '../../policy/explain/question.ts'

export interface TestResult {
  place: Place | undefined
  question: Question
  expect: 'allow' | 'deny'
  answer: Answer
  passed: boolean
}

/** Runs `acl.tests`. In shadow mode they test what the rules would do. One that `acl.http` does not answer fails. Throws a ConfigError. */
export async function runAclTests(loaded: LoadedConfig, explainer: Explainer): Promise<TestResult[]> {
  const results: TestResult[] = []
  const problems: Problem[] = []
  for (const [index, test] of (loaded.config.acl?.tests ?? []).entries()) {
    const { publish, subscribe, receive, expect, ...client } = test
    const action = publish !== undefined ? 'publish' : subscribe !== undefined ? 'subscribe' : 'receive'
    const question: Question = { action, topic: publish ?? subscribe ?? receive ?? '', ...client }
    const place = loaded.locate(['acl', 'tests', index])
    const problem = questionProblem(question, loaded.config.listeners)
    if (problem) {
      problems.push({ place, message: `in acl.tests[${index}], ${problem}` })
      continue
    }
    const answer = await explainer.answer(question)
    results.push({
      place,
      question,
      expect,
      answer,
      passed: !answer.unavailable && answer.allowed === (expect === 'allow'),
    })
  }
  if (problems.length > 0) throw new ConfigError(...problems)
  return results
}
