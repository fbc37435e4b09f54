import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { buildImage, expectImageToServe } from '../deploy/dockerfile.ts'

test('the Dockerfile’s steps give a proxy that runs on its production dependencies alone', async () => {
  const image = await buildImage()
  for (const name of ['typescript', 'vitest'])
    expect(existsSync(join(image.root, 'app/node_modules', name))).toBe(false)
  await expectImageToServe(image)
})
