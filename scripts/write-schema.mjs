// Writes mproxy.schema.json, docs/reference/config-keys.md and the Helm chart's generated files. Run it, as
// `npm run schema`, after a change in src/config/schema/.
import { writeFileSync } from 'node:fs'
import { createJiti } from 'jiti'

const jiti = createJiti(import.meta.url, { fsCache: false })
const { editorSchema } = await jiti.import('./editor-schema.ts')
const { configKeysPage } = await jiti.import('./config-keys.ts')
writeFileSync(new URL('../mproxy.schema.json', import.meta.url), `${JSON.stringify(editorSchema(), null, 2)}\n`)
writeFileSync(new URL('../docs/reference/config-keys.md', import.meta.url), configKeysPage())
await import('./write-chart-files.mjs')
