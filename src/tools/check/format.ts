import { type ConfigError, formatPlace, formatProblem } from '../../config/problem.ts'
import { because, flatPlace, ruleAt } from '../../policy/explain/format.ts'
import { printable } from '../../runtime/text/printable.ts'
import type { TestResult } from './acl-tests.ts'
import type { CheckReport } from './index.ts'

const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`

function failure({ place, question: { action, topic }, expect, answer }: TestResult): string {
  const outcome = answer.allowed ? 'allowed' : 'denied'
  const rule = ruleAt(answer.rule, answer.place)
  const message = `test failed: expected ${expect}, but ${action} ${topic} is ${outcome}: ${because(answer)}`
  return formatProblem({ place, message: rule ? `${message}: ${rule}` : message })
}

export function formatReport({ loaded, tests, warnings }: CheckReport): string {
  const failed = tests.filter(({ passed }) => !passed)
  const place = loaded.locate([])
  const summary = [
    failed.length > 0
      ? `${failed.length} of ${counted(tests.length, 'test')} failed`
      : `${counted(tests.length, 'test')} passed`,
    counted(warnings.length, 'warning'),
  ]
  const lines = [
    ...warnings.map(({ place, message }) => formatProblem({ place, message: `warning: ${message}` })),
    ...failed.map(failure),
    `${place ? formatPlace({ file: place.file }) : 'the config'}${failed.length > 0 ? '' : ' is valid'}: ${summary.join(', ')}`,
  ]
  return lines.map((line) => `${printable(line)}\n`).join('')
}

export function reportJson({ tests, warnings }: CheckReport) {
  return {
    errors: [],
    warnings: warnings.map(flatPlace),
    tests: tests.map(({ place, question: { action, topic }, expect, answer, passed }) => {
      const { allowed, by, rule } = answer
      return flatPlace({
        passed,
        action,
        topic,
        expect,
        decision: allowed ? 'allow' : 'deny',
        by,
        rule,
        reason: because(answer),
        place,
      })
    }),
  }
}

export const errorsJson = ({ problems }: ConfigError) => ({ errors: problems.map(flatPlace), warnings: [], tests: [] })
