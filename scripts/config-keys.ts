import { z } from 'zod'
import { RELOADABLE } from '../src/config/reloadable.ts'
import { configSchema } from '../src/config/schema/index.ts'

type Node = z.core.JSONSchema.JSONSchema

/** A key such as `acl.rules[].topics`. */
interface Key {
  path: string
  node: Node
  required: boolean
  /** An earlier key with the same keys below it, which are listed there alone. */
  sameAs?: string
}

/** Fewer keys than this are quicker to read again than to look up elsewhere. */
const FEWEST_SHARED_KEYS = 4

const TYPE_NAMES: Record<string, string> = { string: 'text', array: 'list' }

const INTRODUCTION = `# Config keys

<!-- Written by \`npm run schema\` from src/config/schema/. Change the descriptions there. -->

This page lists every key of \`mproxy.yaml\`. [Config](config.md) has an example file, and explains how to write
[durations, sizes, paths and networks](config.md#values).

In a key's name, \`[]\` stands for an entry of a list, and \`NAME\` for a name that you choose. A required key is required only
if the section around it is present. The column "reloads" says whether a change takes effect [at a reload](config.md#reload),
or needs a restart. Certificate, key, CA and CRL files are read again at every reload, although changing their paths needs a
restart.`

const isNode = (value: unknown): value is Node => typeof value === 'object' && value !== null && !Array.isArray(value)
const code = (value: unknown): string => `\`${typeof value === 'string' && value ? value : JSON.stringify(value)}\``

function alternatives(node: Node): Node[] {
  const branches = node.anyOf ?? node.oneOf
  return branches && !node.title ? branches.flatMap(alternatives) : [node]
}

function typeNames(node: Node): string[] {
  const names = alternatives(node).flatMap((one): string[] => {
    if (one.title) return [one.title]
    if (one.enum || 'const' in one) return (one.enum ?? [one.const]).map(code)
    if (one.properties || one.allOf) return ['section']
    if (isNode(one.items)) return [`list of ${typeNames(one.items).join(' or ')}`]
    if (one.type === 'object') return ['map']
    if (one.format === 'uri') return ['URL']
    return [one.type ?? 'any'].flat().map((type) => TYPE_NAMES[type] ?? type)
  })
  return [...new Set(names)]
}

function typeOf(node: Node): string {
  const names = typeNames(node)
  const single = names.slice(0, -1).join(' or ')
  return names.at(-1) === `list of ${single}`
    ? `${single}, or a list`
    : names.join(' or ').replace(/(list of .*section)$/, '$1s')
}

/** The keys directly below a value, through its alternatives, lists and maps. */
function childrenOf(node: Node, path: string): Key[] {
  const options = alternatives(node)
  const keys = options.flatMap((one): Key[] => [
    ...Object.entries(one.properties ?? {}).flatMap(([name, child]) => {
      const required = options.every((option) => !option.properties || option.required?.includes(name))
      return isNode(child) ? [{ path: path ? `${path}.${name}` : name, node: child, required }] : []
    }),
    ...(one.allOf ?? []).flatMap((part) => childrenOf(part, path)),
    ...(isNode(one.items) ? childrenOf(one.items, `${path}[]`) : []),
    ...(isNode(one.additionalProperties) ? childrenOf(one.additionalProperties, `${path}.NAME`) : []),
  ])
  // Alternatives may each have the key, as they do the one that tells them apart.
  const merged = new Map<string, Key>()
  for (const key of keys) {
    const first = merged.get(key.path)
    merged.set(key.path, first ? { ...first, node: { ...first.node, anyOf: [first.node, key.node] } } : key)
  }
  return [...merged.values()]
}

const shapeOf = (node: Node): string =>
  JSON.stringify(childrenOf(node, '').map(({ path, node }) => [path.split('.').at(-1), node]))

/** Every key in the schema's order, each followed by those below it. */
export function configKeys(schema: z.ZodType = configSchema): Key[] {
  const sections = childrenOf(z.toJSONSchema(schema, { io: 'input' }), '')
  const owners = new Map(sections.map(({ path, node }) => [shapeOf(node), path]))
  const expand = (key: Key): Key[] => {
    const children = childrenOf(key.node, key.path)
    if (children.length >= FEWEST_SHARED_KEYS) {
      const owner = owners.get(shapeOf(key.node)) ?? key.path
      if (owner !== key.path) return [{ ...key, sameAs: owner }]
      owners.set(shapeOf(key.node), owner)
    }
    return [key, ...children.flatMap(expand)]
  }
  return sections.flatMap(expand)
}

const sectionOf = (path: string): string => path.replace(/[.[].*/, '')

function defaultOf({ node, required }: Key): string {
  if (required) return 'required'
  return node.default === undefined || ['{}', '[]'].includes(JSON.stringify(node.default)) ? '' : code(node.default)
}

/** Outside code spans, Markdown would take these for emphasis, markup or mathematics. */
const escapeProse = (text: string): string =>
  text.replace(/`[^`]*`|[*<$]/g, (part) => (part.length > 1 ? part : `\\${part}`))

function rowOf(key: Key): string {
  const { path, node, sameAs } = key
  const reloads = RELOADABLE.some((each) => path === each || path.startsWith(`${each}.`) || path.startsWith(`${each}[`))
  const description = [escapeProse(node.description ?? ''), sameAs && `It has the same keys as ${code(sameAs)}.`]
  const cells = [
    code(path),
    typeOf(node),
    defaultOf(key),
    reloads ? 'yes' : 'no',
    description.filter(Boolean).join(' '),
  ]
  return `| ${cells.map((cell) => cell.replaceAll('|', '\\|').replaceAll('\n', ' ')).join(' | ')} |`
}

/** The text of docs/reference/config-keys.md. */
export function configKeysPage(schema?: z.ZodType): string {
  const keys = configKeys(schema)
  const sections = [...new Set(keys.map(({ path }) => sectionOf(path)))]
  const tables = sections.map((section) =>
    [
      `## ${section}\n`,
      '| key | type | default | reloads | description |',
      '| --- | --- | --- | --- | --- |',
      ...keys.filter(({ path }) => sectionOf(path) === section).map(rowOf),
    ].join('\n'),
  )
  const contents = `Sections: ${sections.map((section) => `[${section}](#${section.toLowerCase()})`).join(', ')}.`
  return `${[INTRODUCTION, contents, ...tables].join('\n\n')}\n`
}
