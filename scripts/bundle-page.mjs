// Bundles the page, src/web, into the files that src/admin/page.ts serves.
import { copyFileSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'

const inRepository = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url))

/** The libraries are copied into the bundle, so their licences go with them. */
function notice(library) {
  const read = (name) => readFileSync(inRepository(`node_modules/${library}/${name}`), 'utf8')
  return `/*! ${library} ${JSON.parse(read('package.json')).version}\n\n${read('LICENSE').trim()}\n*/`
}

/** Writes the page into `page/` in `folder`, which is dist/ or is to become it. */
export async function bundlePage(folder) {
  const outdir = join(folder, 'page')
  await build({
    entryPoints: [
      { in: inRepository('src/web/main.tsx'), out: 'page' },
      { in: inRepository('src/web/styles/index.css'), out: 'page' },
    ],
    outdir,
    bundle: true,
    minify: true,
    format: 'esm',
    target: 'es2023',
    banner: { js: ['preact', 'uplot'].map(notice).join('\n'), css: notice('uplot') },
    logLevel: 'warning',
  })
  for (const name of ['index.html', 'icon.svg']) copyFileSync(inRepository(`src/web/${name}`), join(outdir, name))
}
