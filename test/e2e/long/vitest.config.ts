import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'
import quick from '../../../vitest.config.ts'

export default defineConfig({
  ...quick,
  root: fileURLToPath(new URL('../../..', import.meta.url)),
  test: {
    ...quick.test,
    include: ['test/e2e/long/*.test.ts'],
    exclude: [],
    fileParallelism: false,
    testTimeout: 600_000,
    hookTimeout: 600_000,
  },
})
