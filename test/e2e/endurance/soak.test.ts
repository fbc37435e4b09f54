import { join } from 'node:path'
import { expect } from 'vitest'
import { needs, ROOT, run } from '../../support/programs.ts'

needs('mosquitto')('a short soak loses no acknowledged message', { timeout: 300_000 }, async () => {
  const script = join(ROOT, 'test/e2e/endurance/soak.mjs')
  const { status, stdout, stderr } = await run(process.execPath, [script, '--seconds', '3', '--no-figures'])
  expect(stdout + stderr).not.toContain('FAIL')
  expect(stdout.match(/ [1-9]\d* acknowledged, 0 lost/g)).toHaveLength(4)
  expect(status).toBe(0)
})
