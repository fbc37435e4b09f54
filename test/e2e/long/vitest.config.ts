import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'
import { common } from '../../../vitest.config.ts'

export default defineConfig({
  ...common,
  root: fileURLToPath(new URL('../../..', import.meta.url)),
  test: {
    ...common.test,
    include: ['test/e2e/long/*.test.ts'],
    exclude: [],
    fileParallelism: false,
    testTimeout: 600_000,
    hookTimeout: 600_000,
  },
})
