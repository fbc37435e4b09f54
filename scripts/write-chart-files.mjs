// Writes the files of the Helm chart that follow from the source: the schema of its values, and the keys that reload.
import { execFileSync } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { createJiti } from 'jiti'
import { stringify } from 'yaml'

const jiti = createJiti(import.meta.url, { fsCache: false })
const { chartSchema } = await jiti.import('./chart-schema.ts')
const { RELOADABLE } = await jiti.import('../src/config/reloadable.ts')
const fromRoot = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url))

const schemaFile = fromRoot('deploy/helm/mproxy/values.schema.json')
writeFileSync(schemaFile, JSON.stringify(chartSchema()))
execFileSync(process.execPath, [fromRoot('node_modules/@biomejs/biome/bin/biome'), 'format', '--write', schemaFile], {
  cwd: fromRoot(''),
})
writeFileSync(
  fromRoot('deploy/helm/mproxy/files/reloadable.yaml'),
  `# The config keys that reload. A change to any other replaces the pods. Written by \`npm run schema\`.\n${stringify({ keys: RELOADABLE })}`,
)
