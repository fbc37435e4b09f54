import { Compiler } from '@swc/core'

// The one statement of who may import whom. A folder may import those that it lists, and all of them stand above it.
const MAY_IMPORT = {
  wire: [],
  topics: [],
  runtime: [],
  chain: ['wire', 'topics', 'runtime'],
  session: ['wire', 'topics', 'runtime', 'chain'],
  config: ['topics', 'runtime', 'chain'],
  policy: ['wire', 'topics', 'runtime', 'chain', 'config'],
  transport: ['wire', 'topics', 'runtime', 'chain', 'config'],
  observe: ['wire', 'topics', 'runtime', 'chain', 'session', 'config', 'policy', 'transport'],
  library: ['wire', 'topics', 'runtime', 'chain', 'session', 'config', 'policy', 'observe'],
  admin: ['wire', 'topics', 'runtime', 'chain', 'session', 'config', 'policy', 'transport', 'observe', 'library'],
  tools: ['wire', 'topics', 'runtime', 'chain', 'config', 'policy', 'transport', 'observe', 'library', 'admin'],
  web: ['wire', 'topics', 'runtime', 'observe', 'admin'],
}

const folders = Object.keys(MAY_IMPORT)
for (const [index, folder] of folders.entries()) {
  const below = MAY_IMPORT[folder].find((other) => !folders.slice(0, index).includes(other))
  if (below) throw new Error(`${folder} may not list ${below}, which does not stand above it`)
}

// dependency-cruiser 17, the last to run on Node 20, does not tell its parser that a .tsx file holds JSX.
const { parseFileSync } = Compiler.prototype
Compiler.prototype.parseFileSync = function (file, options) {
  return parseFileSync.call(this, file, { ...options, tsx: file.endsWith('.tsx') })
}

const inside = (names) => `^src/(${names.join('|')})/`
const rule = (name, from, to) => ({ name, severity: 'error', from, to })

export default {
  forbidden: [
    rule('no-cycle', {}, { circular: true }),
    ...folders.map((folder) =>
      rule(
        `imports-of-${folder}`,
        { path: inside([folder]) },
        { path: '^(src|cmd)/', pathNot: inside([folder, ...MAY_IMPORT[folder]]) },
      ),
    ),
    rule('folder-not-in-the-table', {}, { path: '^src/[^/]+/', pathNot: inside(folders) }),
    rule(
      'a-running-proxy-loads-no-tools',
      { path: '^(cmd/run|src/index|src/testing)\\.ts$' },
      { path: inside(['tools', 'web']), reachable: true },
    ),
  ],
  options: {
    // TypeScript 7 has no parser that a program can call. This one sees type imports too.
    parser: 'swc',
    includeOnly: '^(src|cmd)/',
  },
}
