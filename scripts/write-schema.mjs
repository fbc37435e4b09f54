// Writes mproxy.schema.json. Run it, as `npm run schema`, after a change in src/config/schema/.
import { writeFileSync } from 'node:fs'
import { createJiti } from 'jiti'

const { editorSchema } = await createJiti(import.meta.url, { fsCache: false }).import('./editor-schema.ts')
writeFileSync(new URL('../mproxy.schema.json', import.meta.url), `${JSON.stringify(editorSchema(), null, 2)}\n`)
