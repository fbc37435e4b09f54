import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { parse } from 'yaml'
import { AUTH_PHASES, EVENT_PHASES } from '../../../src/chain/hook.ts'
import { REFUSAL_CODES } from '../../../src/chain/refusal.ts'
import { configSchema } from '../../../src/config/schema/index.ts'
import { codeBlocks } from '../../support/docs.ts'
import { ROOT, run } from '../../support/programs.ts'
import { testProxy } from '../../support/proxy.ts'

const PAGES = [
  ...readdirSync(ROOT).filter((name) => name.endsWith('.md')),
  ...readdirSync(join(ROOT, 'docs'), { recursive: true })
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
]
const read = (page) => readFileSync(join(ROOT, page), 'utf8')
const blocksIn = (language) =>
  PAGES.flatMap((page) =>
    codeBlocks(page)
      .filter((block) => block.language === language)
      .map((block) => ({ page, ...block })),
  )

const configs = blocksIn('yaml')
  .map((block) => ({ ...block, value: parse(block.code.replace(/\$\{env:\w+\}/g, 'filled-in')) }))
  .filter(({ value }) => Object.keys(value).some((key) => key in configSchema.shape))

test.each(configs)('the config at $page:$line is valid', ({ value }) => {
  expect(configSchema.safeParse(value).error?.issues).toBeUndefined()
})

test('the TypeScript examples compile', async () => {
  mkdirSync(join(ROOT, 'node_modules/.cache'), { recursive: true })
  const folder = mkdtempSync(join(ROOT, 'node_modules/.cache/docs-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  const files = blocksIn('ts').map(({ page, line, code }) => {
    const name = `${page.replace(/\W/g, '-')}-${line}.mts`
    writeFileSync(join(folder, name), code)
    return name
  })
  writeFileSync(
    join(folder, 'tsconfig.json'),
    JSON.stringify({ extends: join(ROOT, 'tsconfig.check.json'), files, include: [] }),
  )
  expect(await run(process.execPath, [join(ROOT, 'node_modules/typescript/bin/tsc'), '-p', folder])).toMatchObject({
    stdout: '',
    status: 0,
  })
}, 120_000)

const withoutCodeBlocks = (page) => read(page).replace(/^```[\s\S]*?^```$/gm, '')

const anchorsOf = (page) =>
  [...withoutCodeBlocks(page).matchAll(/^#+ (.*)$/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  )

/** A page's links within the project, each with its target as a path from the root. */
const linksOf = (page) =>
  [
    ...withoutCodeBlocks(page)
      .replace(/`[^`\n]*`/g, '')
      .matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g),
  ].map(([text, path, anchor]) => ({ text, anchor, target: path ? join(dirname(page), path) : page }))

test.each(PAGES)('the links in %s lead somewhere', (page) => {
  const broken = linksOf(page).filter(
    ({ target, anchor }) => !existsSync(join(ROOT, target)) || (anchor && !anchorsOf(target).includes(anchor)),
  )
  expect(broken.map(({ text }) => text)).toEqual([])
})

test('the links in the installed package stay inside it', () => {
  // `npm pack` takes seconds. While `files` holds only plain names, it packs those and the three that npm always adds.
  const { files } = JSON.parse(read('package.json'))
  expect(files.filter((name) => /[*?!{[]/.test(name))).toEqual([])
  const isPacked = (path) =>
    [...files, 'README.md', 'LICENSE', 'package.json'].some((name) => `${path}/`.startsWith(join(name, '/')))
  const broken = PAGES.filter(isPacked).flatMap((page) =>
    linksOf(page)
      .filter(({ target }) => !isPacked(target))
      .map(({ target }) => `${page} links to ${target}`),
  )
  expect(broken).toEqual([])
})

test('the index lists every page', () => {
  const listed = ['docs/README.md', ...linksOf('docs/README.md').map(({ target }) => target)]
  expect(PAGES.filter((page) => page.startsWith('docs/') && !listed.includes(page))).toEqual([])
})

test('the README’s tap lines are among those of the reference, which are checked against the command', () => {
  const linesOf = (page) =>
    codeBlocks(page)
      .find(({ info }) => info === 'tap')
      .code.split('\n')
  expect(linesOf('docs/reference/inspect.md')).toEqual(expect.arrayContaining(linesOf('README.md')))
})

test('the page on hooks has every phase and every refusal code', () => {
  const names = [...AUTH_PHASES, ...EVENT_PHASES, ...REFUSAL_CODES]
  expect(names.filter((name) => !read('docs/reference/hooks.md').includes(`\`${name}`))).toEqual([])
})

test('the page on observability has exactly the metrics that a proxy serves', async () => {
  const { admin } = await testProxy({ admin: { url: 'http://127.0.0.1:0' } })
  const served = [
    ...(await (await fetch(`${admin.url}/metrics`)).text()).matchAll(/^# TYPE (mproxy_(?!process|nodejs)\w+)/gm),
  ]
  const documented = [...read('docs/reference/observability.md').matchAll(/^\| `(mproxy_\w+)` /gm)]
  expect(documented.map(([, name]) => name).sort()).toEqual(served.map(([, name]) => name).sort())
})
