import { expect, test } from 'vitest'
import { codeBlocks } from '../../support/docs.ts'
import { ROOT, run } from '../../support/programs.ts'
import { repeatCommand, runCase } from './targets.ts'

const BOTH = ['accepted', 'refused']

// The outcomes show that the cases still reach what they are meant to.
test.each([
  ['framer', 300, BOTH],
  ['publish', 600, BOTH],
  ['control', 1500, BOTH],
  ['proxy-header', 3000, [...BOTH, 'incomplete']],
  ['acl-file', 1000, BOTH],
  ['recording', 200, BOTH],
  ['stream', 200, ['protocol', 'client', 'lost']],
  ['downgrade', 300, ['delivered', 'overloaded', 'damaged']],
  ['session', 200, ['never open', 'client', 'lost', 'broker', 'refused', 'protocol', 'kicked', 'shutdown']],
])('%s holds for %i seeded cases', { timeout: 120_000 }, async (target, cases, reached) => {
  const outcomes = new Set()
  for (let seed = 1; seed <= cases; seed++) outcomes.add(await runCase(target, seed))
  expect([...outcomes]).toEqual(expect.arrayContaining(reached))
})

test('the command that a failure prints, as the manual shows it, runs that one case', async () => {
  const command = repeatCommand('session', 809)
  expect(codeBlocks('docs/reference/endurance.md').map(({ code }) => code.trim())).toContain(command)
  const options = command.split(' -- ')[1].split(' ')
  const { status, stdout } = await run(process.execPath, ['test/e2e/endurance/fuzz.mjs', ...options], { cwd: ROOT })
  expect([status, stdout]).toEqual([0, expect.stringMatching(/^seed 809,.*\nok +session: 1 cases/)])
})
