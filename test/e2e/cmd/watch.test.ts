import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { connectDevice } from '../../support/endpoint.ts'
import { accepts, folderWith, startCommand } from '../../support/programs.ts'
import { runningCommand } from '../../support/proxy.ts'

const FILES = {
  'tsconfig.json':
    '{ /* with a comment */ "compilerOptions": { "paths": { "@lib/*": ["./lib/*"], "mproxy": ["./nowhere.ts"] } } }',
  'hooks/gate.ts':
    "import { deny } from 'mproxy'\nimport { open } from '@lib/open'\nexport default { authConnect: () => open || deny() }",
  'lib/open.ts': 'export const open: boolean = false',
}

test('a hook may import through a paths alias, and the log says when a change of it needs a restart', async () => {
  const running = await runningCommand({ hooks: ['./hooks/gate.ts'] }, FILES)
  expect((await connectDevice(running)).connack.code).toBe(5)
  writeFileSync(join(running.folder, 'lib/open.ts'), 'export const open = true')
  await expect
    .poll(() => running.lines().at(-1))
    .toMatchObject({ msg: /needs a restart/, files: [join(running.folder, 'lib/open.ts')] })
})

test('a tsconfig.json that cannot be read does not keep a hook from loading', async () => {
  const files = {
    'tsconfig.json': '{ "extends": "@absent/base" }',
    'h.ts': 'export default { authConnect: () => false }',
  }
  expect((await connectDevice(await runningCommand({ hooks: ['./h.ts'] }, files))).connack.code).toBe(5)
})

test('--watch restarts for a file that a hook imports, outlasts a broken one, and leaves no proxy behind', async () => {
  const cwd = folderWith(FILES)
  const running = startCommand(['--watch', '--listen', 'mqtt://127.0.0.1:0', '--hook', 'hooks/gate.ts'], { cwd })
  const urls = () => [...running.stderr.matchAll(/listening on (\S+)/g)].map(([, url]) => url)
  await expect.poll(urls).toHaveLength(1)
  expect((await connectDevice(urls()[0])).connack.code).toBe(5)
  writeFileSync(join(cwd, 'lib/open.ts'), 'export const = ')
  await expect.poll(() => running.stderr).toMatch(/open\.ts:1.*cannot be parsed[\s\S]*starts again when/)
  writeFileSync(join(cwd, 'lib/open.ts'), 'export const open = true')
  await expect.poll(urls).toHaveLength(2)
  expect((await connectDevice(urls()[1])).connack.code).toBe(0)
  expect(running.stdout).not.toContain('needs a restart')
  running.child.kill('SIGKILL')
  await expect.poll(() => accepts(Number(new URL(urls()[1]).port))).toBe(false)
})
