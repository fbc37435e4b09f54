import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import type { TransformOptions } from 'jiti'
import { ConfigError } from './problem.ts'

// jiti's Babel takes 25 MiB that a process never gives back, so it runs in a child that ends at once. Nothing is cached
// on disk: the root may be read-only, and code in a shared temporary folder is code that another user can replace.
const CHILD = `
const jiti = require(process.argv[1]).createJiti(process.argv[1], { fsCache: false })
const jobs = JSON.parse(require('node:fs').readFileSync(0, 'utf8'))
process.stdout.write(JSON.stringify(jobs.map((job) => jiti.transform(job))))
`
const FAILURE = 'exports.__JITI_ERROR__ = '
const RELATIVE_IMPORT = /\bjitiImport\("(\.[^"]*)"\)/g

function inChild(jobs: TransformOptions[]): string[] {
  const output = execFileSync(process.execPath, ['-e', CHILD, createRequire(import.meta.url).resolve('jiti')], {
    input: JSON.stringify(jobs),
    // An inspector's port or a tracing agent is meant for the proxy alone.
    env: { ...process.env, NODE_OPTIONS: '', JITI_DEBUG: 'false' },
    stdio: 'pipe',
    encoding: 'utf8',
    timeout: 60_000,
    maxBuffer: 256 * 2 ** 20,
  })
  return JSON.parse(output)
}

const keyOf = ({ filename, async, source }: TransformOptions): string => `${filename}\0${async}\0${source}`

export const isTypeScript = (file: string): boolean => /\.[cm]?ts$/.test(file)

/** jiti's `transform`. Starting a child takes a while, so each one also does the files that will be asked for next. */
export class Transpiler {
  readonly #done = new Map<string, string>()
  readonly #expected = new Set<string>()
  readonly #resolve: (specifier: string, importer: string) => string | undefined

  constructor(resolve: (specifier: string, importer: string) => string | undefined) {
    this.#resolve = resolve
  }

  expect(file: string | undefined): void {
    if (file && isTypeScript(file)) this.#expected.add(file)
  }

  transform(job: TransformOptions): { code: string } {
    if (!this.#done.has(keyOf(job))) this.#run(job)
    const code = this.#done.get(keyOf(job)) ?? ''
    if (!code.startsWith(FAILURE)) return { code }
    const { filename, line, column, message } = JSON.parse(code.slice(FAILURE.length))
    const place = line ? { file: filename, line, column: column + 1 } : { file: filename }
    const [cause = ''] = String(message).replace(`${filename}: `, '').split('\n')
    const reason = job.source.startsWith('\ufffd\ufffd') ? 'it is in UTF-16; save it as UTF-8' : cause.trim()
    throw new ConfigError({ place, message: `the hook cannot be parsed: ${reason}` })
  }

  #run(asked: TransformOptions): void {
    const jobs = new Map([[keyOf(asked), asked]])
    for (const filename of this.#expected) {
      try {
        const job = { ...asked, filename, source: readFileSync(filename, 'utf8'), ts: true, async: true }
        if (!this.#done.has(keyOf(job))) jobs.set(keyOf(job), job)
      } catch {
        // The import that needs this file reports it.
      }
    }
    this.#expected.clear()
    const codes = inChild([...jobs.values()])
    for (const [index, [key, { filename = '' }]] of [...jobs].entries()) {
      const code = codes[index] ?? ''
      this.#done.set(key, code)
      for (const [, specifier = ''] of code.matchAll(RELATIVE_IMPORT)) this.expect(this.#resolve(specifier, filename))
    }
  }
}
