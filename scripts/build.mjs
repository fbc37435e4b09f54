// Compiles cmd/ and src/ into dist/.
import { execFileSync } from 'node:child_process'
import { chmodSync } from 'node:fs'
import { fileURLToPath } from 'node:url'

process.chdir(fileURLToPath(new URL('..', import.meta.url)))

// `npm run typecheck` checks the types; a build only has to be quick.
execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '--noCheck'], { stdio: 'inherit' })
chmodSync('dist/cmd/mproxy.js', 0o755)
