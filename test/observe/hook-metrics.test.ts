import { expect, test } from 'vitest'
import { HookMetrics } from '../../src/observe/hook-metrics.ts'

test('a name that Prometheus cannot take is quoted, with the rule for names', () => {
  expect(() => new HookMetrics().api.counter({ name: 'fleet-total', help: 'All.' })).toThrow(
    'a metric cannot be named "fleet-total"; use letters, digits and _',
  )
})
