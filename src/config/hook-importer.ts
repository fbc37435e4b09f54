import { readFileSync } from 'node:fs'
import { dirname, extname, join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { createJiti, type Jiti, type JitiOptions } from 'jiti'
import { isTypeScript, Transpiler } from './transpile.ts'

export interface HookImporter {
  /** The file of a path or a package, as seen from `folder`. */
  find(module: string, folder: string): string | undefined
  load(file: string): Promise<unknown>
  /** The file, and the user's own files that it imports by a literal name, at any depth. */
  sourcesOf(file: string): string[]
}

const NAMES_MPROXY = /['"]mproxy['"]/

const IMPORTED = /\b(?:from|import|require)\s*\(?\s*['"]([^'"\n]+)['"]/g
const MOST_SOURCES = 1000

/** One that knows the `paths` of the tsconfig.json nearest to `file`. */
function jitiFor(file: string, id: string, options: JitiOptions): Jiti {
  try {
    return createJiti(id, { ...options, tsconfigPaths: dirname(file) })
  } catch {
    // A tsconfig.json that cannot be read, such as one that extends a package which is not installed, gives no aliases.
    return createJiti(id, options)
  }
}

function textOf(file: string): string {
  try {
    return readFileSync(file, 'utf8')
  } catch {
    return ''
  }
}

/** Imports TypeScript, ES modules and CommonJS, in which `mproxy` is the copy that is running. */
export async function createHookImporter(): Promise<HookImporter> {
  // By URL, because index.ts stands above this module: it is handed to hooks, and nothing here uses it.
  const mproxy = await import(new URL(`../index${extname(import.meta.url)}`, import.meta.url).href)
  const transpiler = new Transpiler(resolve)
  const options: JitiOptions = {
    fsCache: false,
    tryNative: false,
    interopDefault: true,
    virtualModules: { mproxy },
    transform: (job) => transpiler.transform(job),
  }

  function resolve(specifier: string, importer: string): string | undefined {
    // An instance of the importer's own: jiti falls back on its instance's place, where mproxy's dependencies are.
    const from = jitiFor(importer, importer, { fsCache: false })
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
      const jiti = jitiFor(file, import.meta.url, options)
      // Left to Node, JavaScript would find no `mproxy`, or another copy.
      const exports = await (!isTypeScript(file) && NAMES_MPROXY.test(source)
        ? jiti.evalModule(source, { filename: file, async: true, forceTranspile: true })
        : jiti.import(file))
      loaded.set(file, exports)
      return exports
    },
    sourcesOf(file) {
      const files = new Set([file])
      for (const each of files) {
        if (each.includes('node_modules')) files.delete(each)
        else if (files.size < MOST_SOURCES) {
          for (const [, specifier = ''] of textOf(each).matchAll(IMPORTED)) {
            const found = specifier === 'mproxy' ? undefined : resolve(specifier, each)
            if (found && !found.includes('node_modules')) files.add(found)
          }
        }
      }
      return [...files]
    },
  }
}
