import { mkdirSync, readFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { transformSync } from 'esbuild'
import { expect, test, vi } from 'vitest'
import { lines } from '../../library/kit.ts'
import { codeBlocks } from '../../support/docs.ts'
import { folderWith, ROOT, run } from '../../support/programs.ts'

// Each starts Node afresh, which is slow on a busy machine.
vi.setConfig({ testTimeout: 90_000 })

const blocks = (info) => codeBlocks('docs/reference/library.md').filter((block) => block.info === info)

/** Runs a module under plain Node, in a project that has the built package and Zod. */
function runInProject(code) {
  const folder = folderWith({ 'main.mjs': transformSync(code, { loader: 'ts' }).code })
  mkdirSync(join(folder, 'node_modules'))
  symlinkSync(ROOT, join(folder, 'node_modules/mproxy'))
  symlinkSync(join(ROOT, 'node_modules/zod'), join(folder, 'node_modules/zod'))
  return run(process.execPath, ['main.mjs'], { cwd: folder })
}

test('the page’s programs run from dist/, its test under node:test, and leave nothing running', async () => {
  const results = await Promise.all(blocks('program').map(({ code }) => runInProject(code)))
  expect(results).toMatchObject(Array(4).fill({ status: 0, stderr: '' }))
  expect(results[3].stdout).toMatch(/pass 1\n/)
})

test('the page’s hooks do what it says', async () => {
  const [sensors, greeter] = blocks('hook').map(({ code }) => code)
  const folder = folderWith({ 'sensors.ts': sensors, 'greeter.ts': greeter })
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'))
  const script = `
    import { createTestProxy } from 'mproxy/testing'
    const proxy = await createTestProxy({ hooks: ${JSON.stringify([join(folder, 'sensors.ts'), join(folder, 'greeter.ts')])} })
    const device = await proxy.connect({ id: 'a' })
    for (const name of ['sensors/a', 'sensors/b', 'other']) await device.publish(name, { celsius: 1 })
    await proxy.close()
    console.log(JSON.stringify(proxy.published))`
  const { stdout, stderr } = await runInProject(script)
  expect(stderr).toBe('')
  expect(lines(JSON.parse(stdout))).toEqual([
    'greetings/guest hello',
    'arrivals guest',
    expect.stringMatching(/^sensors\/a {"celsius":1,"at":\d+}$/),
  ])
})

test('MQTT.js is loaded by the first publish, and not before', async () => {
  const { stdout } = await runInProject(`
    import { createRequire } from 'node:module'
    import { createProxy } from 'mproxy'
    const loaded = () => Object.keys(createRequire(import.meta.url).cache).some((file) => file.includes('node_modules/mqtt/'))
    const proxy = await createProxy({ listeners: [{ url: 'mqtt://127.0.0.1:0' }], log: { level: 'silent' } })
    console.log(loaded())
    await proxy.publish('a', 'b')
    console.log(loaded())
    await proxy.close()`)
  expect(stdout).toBe('false\ntrue\n')
})

test('the page lists every error code', () => {
  const read = (file) => readFileSync(join(ROOT, file), 'utf8')
  const quoted =
    `${read('src/library/typed-topics/errors.ts')}${read('src/library/messaging/publish-error.ts')}`.matchAll(
      /(?:[|=]|code:)\s+\|? ?'([a-z-]+)'/g,
    )
  const table = read('docs/reference/library.md').split('## Errors')[1].split('## ')[0]
  const listed = [...table.matchAll(/^\|[^|]*\| `([a-z-]+)` *\|/gm)].map(([, code]) => code)
  expect(new Set(listed)).toEqual(new Set(['code', ...[...quoted].map(([, code]) => code)]))
})
