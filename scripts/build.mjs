// Compiles cmd/ and src/ into dist/, with the page. It builds elsewhere and moves in what changed, so that a program that
// is running from dist/ never meets a missing or half-written file.
import { execFileSync } from 'node:child_process'
import {
  chmodSync,
  copyFileSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
} from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { bundlePage } from './bundle-page.mjs'

process.chdir(fileURLToPath(new URL('..', import.meta.url)))

/** Writes everything that dist/ is to hold into `folder`. */
async function build(folder) {
  // `npm run typecheck` checks the types; a build only has to be quick.
  execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '--noCheck', '--outDir', folder], {
    stdio: 'inherit',
  })
  chmodSync(join(folder, 'cmd/mproxy.js'), 0o755)
  await bundlePage(folder)
}

function mirror(from, to) {
  const names = new Set(readdirSync(from, { recursive: true }))
  for (const name of names) {
    const [source, target] = [join(from, name), join(to, name)]
    if (statSync(source).isDirectory()) continue
    if (existsSync(target) && readFileSync(source).equals(readFileSync(target))) continue
    // Beside dist/, since a rename cannot cross file systems.
    const copy = `.build-${process.pid}.tmp`
    copyFileSync(source, copy)
    mkdirSync(dirname(target), { recursive: true })
    renameSync(copy, target)
  }
  for (const name of readdirSync(to, { recursive: true })) {
    if (!names.has(name)) rmSync(join(to, name), { recursive: true, force: true })
  }
}

const staging = mkdtempSync(join(tmpdir(), 'mproxy-build-'))
try {
  await build(staging)
  mirror(staging, 'dist')
} finally {
  rmSync(staging, { recursive: true, force: true })
}
