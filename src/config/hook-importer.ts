import { readFileSync } from 'node:fs'
import { extname, join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { createJiti } from 'jiti'
import { isTypeScript, Transpiler } from './transpile.ts'

export interface HookImporter {
  /** The file of a path or a package, as seen from `folder`. */
  find(module: string, folder: string): string | undefined
  load(file: string): Promise<unknown>
}

const NAMES_MPROXY = /['"]mproxy['"]/

/** Imports TypeScript, ES modules and CommonJS, in which `mproxy` is the copy that is running. */
export async function createHookImporter(): Promise<HookImporter> {
  // By URL, because index.ts stands above this module: it is handed to hooks, and nothing here uses it.
  const mproxy = await import(new URL(`../index${extname(import.meta.url)}`, import.meta.url).href)
  const transpiler = new Transpiler(resolve)
  const jiti = createJiti(import.meta.url, {
    fsCache: false,
    tryNative: false,
    interopDefault: true,
    virtualModules: { mproxy },
    transform: (job) => transpiler.transform(job),
  })

  function resolve(specifier: string, importer: string): string | undefined {
    // An instance of the importer's own: jiti falls back on its instance's place, where mproxy's dependencies are.
    const from = createJiti(importer, { fsCache: false })
    const url = from.esmResolve(specifier, { parentURL: pathToFileURL(importer), try: true })
    return url?.startsWith('file:') ? fileURLToPath(url) : undefined
  }

  const loaded = new Map<string, unknown>()
  return {
    find(module, folder) {
      const file = resolve(module, join(folder, 'mproxy.yaml'))
      transpiler.expect(file)
      return file
    },
    async load(file) {
      if (loaded.has(file)) return loaded.get(file)
      const source = readFileSync(file, 'utf8')
      // Left to Node, JavaScript would find no `mproxy`, or another copy.
      const exports = await (!isTypeScript(file) && NAMES_MPROXY.test(source)
        ? jiti.evalModule(source, { filename: file, async: true, forceTranspile: true })
        : jiti.import(file))
      loaded.set(file, exports)
      return exports
    },
  }
}
