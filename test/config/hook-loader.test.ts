import { join } from 'node:path'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { loadHooks } from '../../src/config/hook-loader.ts'
import { loadConfig } from '../../src/config/load.ts'
import { deny } from '../../src/index.ts'
import { folderWith } from '../support/programs.ts'

const contextFor = (name) => ({ log: name })
const loadOwn = (...entries) => loadHooks(loadConfig({ values: {} }), entries, contextFor)

function loadFiles(hooks, files) {
  const folder = folderWith({ 'mproxy.yaml': JSON.stringify({ hooks }), ...files })
  return loadHooks(loadConfig({ file: join(folder, 'mproxy.yaml'), env: {} }), [], contextFor)
}

test('TypeScript with its imports gets the running mproxy, though another is installed beside it', async () => {
  const other = { 'node_modules/mproxy/package.json': '{}', 'node_modules/mproxy/index.js': 'exports.deny = "other"' }
  const hooks = await loadFiles([{ module: './a/index.ts', options: { n: 1 }, timeout: '2s' }, './b.mjs', './c.cjs'], {
    ...other,
    'a/index.ts': `import { defineHook } from 'mproxy'
      import { Kind, deny } from './kind.ts'
      const kind: Kind = await Promise.resolve(Kind.One)
      export default defineHook(async (options, { log }) => ({ authConnect: () => [deny, kind, options, log] }))`,
    'a/kind.ts': `export { deny } from 'mproxy'\nexport enum Kind { One = 1 }`,
    'b.mjs': `import { deny } from 'mproxy'\nexport default { authConnect: () => deny }`,
    'c.cjs': `module.exports = { name: 'named', authConnect: () => require('mproxy').deny }`,
  })
  expect(hooks.map(({ name, timeout, hook }) => [name, timeout, hook.authConnect()])).toEqual([
    ['a', 2000, [deny, 1, { n: 1 }, 'a']],
    ['b', 5000, deny],
    ['named', 5000, deny],
  ])
})

test('plain JavaScript, classes, named exports and packages', async () => {
  const hooks = await loadFiles(
    ['./a.js', './b.mjs', './c.mjs', { module: './d.mjs', options: { n: 4 } }, '@org/e', 'f'],
    {
      'a.js': 'module.exports = () => ({ onConnect: () => 1 })',
      'b.mjs': 'export const onConnect = () => 2',
      'c.mjs': 'export default new (class { #n = 3; onConnect() { return this.#n } })()',
      'd.mjs': 'export default class { constructor({ n }) { this.n = n } onConnect() { return this.n } }',
      'node_modules/@org/e/package.json': '{ "type": "module", "exports": { "import": "./e.js" } }',
      'node_modules/@org/e/e.js': 'export default { onConnect: () => 5 }',
      'node_modules/f/index.js': 'exports.__esModule = true; exports.default = { onConnect: () => 6 }',
    },
  )
  expect(hooks.map(({ name, hook }) => `${name} ${hook.onConnect()}`)).toEqual([
    'a 1',
    'b 2',
    'c 3',
    'd 4',
    '@org/e 5',
    'f 6',
  ])
})

describe('a broken module gets one line', () => {
  test.each([
    ['a.ts', 'const a = 1\nconst b: = 2', /a\.ts:2:10 {2}the hook cannot be parsed: Unexpected token/],
    ['a.mjs', '\nexport default {{', /a\.mjs:2:17 {2}the hook cannot be parsed/],
    [
      'a.ts',
      'type A = 1\n\nexport default () => { throw new Error("no\\ndatabase") }',
      /a\.ts:3 .*failed to start: no$/,
    ],
    ['a.ts', '\nimport "./gone.ts"', /a\.ts:2 .*Cannot find module '\.\/gone\.ts'$/],
    ['a.cjs', '\nnull.x', /a\.cjs:2 .*TypeError/],
    ['a.mjs', 'export const x = 1', /mproxy\.yaml:1:11 {2}the hook .*a\.mjs has no hook/],
    [
      'a.mjs',
      'export default { onConnect() {} }\nexport function authPublish() {}',
      /exports authPublish beside its default/,
    ],
    ['other.ts', '', /mproxy\.yaml:1:11 {2}cannot find the hook .*a\.ts: no such file$/],
  ])('%s: %j', async (file, source, expected) => {
    const module = `./${file.replace('other', 'a')}`
    const error = await loadFiles([module], { [file]: source }).catch((error) => error)
    expect([error.name, error.message.split('\n')]).toEqual(['ConfigError', [expect.stringMatching(expected)]])
  })

  test('a package is not looked for among mproxy’s own', async () => {
    await expect(loadFiles(['pino'], {})).rejects.toThrow('no such file or installed package')
  })
})

test.each([
  ['AuthPublish', 'authPublish'],
  ['auth_publish', 'authPublish'],
  ['authPubilsh', 'authPublish'],
  ['authSubcribe', 'authSubscribe'],
  ['authDelivery', 'authDeliver'],
  ['onConnected', 'onConnect'],
  ['authorizePublish', 'authPublish'],
  ['Disconnect', 'onDisconnect'],
  ['onClose', 'close'],
  ['authReceive', 'authDeliver'],
])('%s is a near miss for %s, also beside a real hook and on a prototype', async (typed, meant) => {
  const hook = Object.assign(Object.create({ [typed]() {} }), { onPacket() {} })
  await expect(loadOwn(hook)).rejects.toThrow(`has "${typed}", which mproxy never calls; did you mean "${meant}"?`)
})

test('helpers are no near misses', async () => {
  class Fleet {
    authConnect() {
      return this.authenticate()
    }
    authenticate() {}
    connect() {}
    publish() {}
    canPublish() {}
    unsubscribe() {}
    _authPublish() {}
    authHeader() {}
    onError() {}
    clone() {}
    get broken() {
      throw new Error('read')
    }
  }
  expect(await loadOwn(new Fleet())).toHaveLength(1)
})

test.each([
  [{ module: { onConnect() {} }, options: { a: 1 } }, 'takes no options'],
  [{ module: { onConnect() {} }, timeout: 5 }, 'hooks[0].timeout: expected a duration'],
  [{ module: { onConnect() {} }, timeout: '0s' }, 'needs a timeout above 0'],
  [{ module: () => ({}), option: {} }, 'did you mean "options"?'],
  [{ authPublish: true }, 'authPublish that is not a function'],
  [() => {}, 'has no hook'],
  [undefined, 'has no hook'],
  [null, 'has no hook'],
])('%j is refused: %s', async (entry, message) => {
  await expect(loadOwn(entry)).rejects.toThrow(message)
})

test('a factory that never answers ends the start-up, and the hooks before it are closed', async () => {
  vi.useFakeTimers()
  onTestFinished(() => vi.useRealTimers())
  const close = vi.fn()
  const failure = loadOwn({ close }, () => new Promise(() => {})).catch((error) => error.message)
  await vi.advanceTimersByTimeAsync(30_000)
  expect(await failure).toBe('the hook hook2 failed to start: it was not ready after 30s')
  expect(close).toHaveBeenCalledOnce()
})
