import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

const source = (path: string) => fileURLToPath(new URL(path, import.meta.url))

export const common = {
  resolve: {
    alias: [
      { find: /^mproxy$/, replacement: source('src/index.ts') },
      { find: /^mproxy\/testing$/, replacement: source('src/testing.ts') },
    ],
  },
  test: {
    testTimeout: 60_000,
    hookTimeout: 60_000,
    expect: { requireAssertions: true, poll: { timeout: 15_000, interval: 20 } },
  },
}

const END_TO_END = ['test/e2e/**/*.test.ts', 'test/web/**/*.test.ts']
const LONG = ['test/e2e/long/**']
// Loading the source once for each file would take longer than the tests. These replace modules, clocks or a browser, and
// so need a process of their own.
const MOCKING = [
  'test/observe/event-loop-lag.test.ts',
  'test/policy/auth/password-file.test.ts',
  'test/policy/auth/sql/*.test.ts',
  'test/policy/limits/rates.test.ts',
]
const OWN_PROCESS = ['test/e2e/endurance/*.test.ts', 'test/web/**/*.test.ts']

const project = (name: string, isolate: boolean, include: string[], exclude: string[] = []) => ({
  ...common,
  test: { ...common.test, name: isolate ? `${name}-isolated` : name, isolate, include, exclude },
})

export default defineConfig({
  test: {
    // More than the cores, since most tests wait for a socket or a program.
    maxWorkers: 4,
    projects: [
      project('source', false, ['test/**/*.test.ts'], [...END_TO_END, ...MOCKING]),
      project('source', true, MOCKING),
      project('e2e', false, END_TO_END, [...OWN_PROCESS, ...LONG]),
      project('e2e', true, OWN_PROCESS),
    ],
  },
})
