import { expect, test } from 'vitest'
import { ROOT, run } from '../support/programs.ts'

test('params and payloads are inferred, and wrong ones do not compile', async () => {
  const args = ['node_modules/typescript/bin/tsc', '-p', 'test/library/types']
  const { stdout, stderr } = await run(process.execPath, args, { cwd: ROOT })
  // Errors in src/ itself are for `npm run typecheck`.
  expect(`${stdout}${stderr}`.split('\n').filter((line) => /^(?!src\/)\S/.test(line))).toEqual([])
}, 90_000)
