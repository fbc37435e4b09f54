import { z } from 'zod'
import { configSchema } from '../src/config/schema/index.ts'

type Node = z.core.JSONSchema.BaseSchema

const FILLED_IN: Node = { type: 'string', pattern: '\\$\\{(env|file):' }

/** An editor sees `${env:…}` before it is filled in, so each narrow value must admit that too. */
function admitVariables(node: Node): void {
  const { description, default: fallback, ...narrow } = node
  const isNarrow =
    ['number', 'integer', 'boolean'].includes(String(node.type)) || node.pattern || node.format || node.enum
  if (!isNarrow) return
  for (const key of Object.keys(narrow)) delete node[key]
  node.anyOf = [narrow, { $ref: '#/definitions/variable' }]
}

function visit(node: unknown): void {
  if (typeof node !== 'object') return
  const { properties = {}, items, anyOf = [], additionalProperties } = node as Node
  for (const child of [...Object.values(properties), items, ...anyOf, additionalProperties]) visit(child)
  admitVariables(node as Node)
}

/** The JSON Schema of mproxy.yaml, in draft 7, which editors know best. */
export function editorSchema(): Node {
  // Through JSON, so that a schema that several keys share is a copy of its own under each.
  const { $schema, ...schema } = JSON.parse(
    JSON.stringify(z.toJSONSchema(configSchema, { io: 'input', target: 'draft-7' })),
  )
  visit(schema)
  return { $schema, title: 'mproxy.yaml', ...schema, definitions: { variable: FILLED_IN } }
}
