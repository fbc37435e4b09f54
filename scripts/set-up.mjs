// Makes a clone runnable: installs what the lock file asks for and node_modules lacks, then builds.
import { execSync } from 'node:child_process'
import { existsSync, readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'

process.chdir(fileURLToPath(new URL('..', import.meta.url)))

const read = (file) => (existsSync(file) ? JSON.parse(readFileSync(file, 'utf8')) : {})

// Optional packages are left out: most of them are for other platforms.
const isInstalled = Object.entries(read('package-lock.json').packages).every(
  ([folder, { version, optional }]) => folder === '' || optional || read(`${folder}/package.json`).version === version,
)

// The flags undo what NODE_ENV=production and a surrounding `npm install --global` or `npm pack --dry-run` hand down.
// Its output goes to stderr, since stdout is the log's.
if (!isInstalled) {
  const flags = '--ignore-scripts --include=dev --global=false --location=project --dry-run=false --no-audit --no-fund'
  execSync(`npm ci ${flags}`, { stdio: ['ignore', 2, 2] })
}
await import('./build.mjs')
