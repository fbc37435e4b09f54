import { posix } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { Ajv, type AnySchema, MissingRefError, type Options, type ValidateFunction } from 'ajv'
import { Ajv2020 } from 'ajv/dist/2020.js'
import formats from 'ajv-formats'
import { ConfigError, type Place, type Problem } from '../../config/problem.ts'
import { nearest } from '../../runtime/text/nearest.ts'
import { JsonFile } from './json-file.ts'
import { pointerPath } from './payload-problem.ts'
import { loadValidator } from './validator.ts'
import { UNIQUE_ITEMS, validatorSource } from './validator-source.ts'

const DRAFTS = {
  '7': { Class: Ajv, uri: 'http://json-schema.org/draft-07/schema' },
  '2020-12': { Class: Ajv2020, uri: 'https://json-schema.org/draft/2020-12/schema' },
}
type Draft = keyof typeof DRAFTS

const OPTIONS: Options = {
  // Each file is held to its draft beforehand, where the error can be given a line.
  validateSchema: false,
  // An unknown keyword is legal, and becomes a warning. Ajv's other strict checks are matters of taste.
  strictSchema: 'log',
  strictTypes: false,
  strictTuples: false,
  allowMatchingProperties: true,
  // Or else `required: ["constructor"]` would be met by every object.
  ownProperties: true,
  // In floating point, 0.3 is no multiple of 0.1.
  multipleOfPrecision: 9,
}

// Both drafts name these, and ajv-formats has no check for them.
const UNCHECKED_FORMATS = ['idn-email', 'idn-hostname', 'iri', 'iri-reference']

interface SchemaFile {
  json: JsonFile
  draft: Draft
  /** What its references are relative to: its `$id`, or else where it lies. */
  base: string
  schema: AnySchema
}

const metaCheckers = new Map<Draft, Ajv>()

function fail(place: Place | undefined, message: string): never {
  throw new ConfigError({ place, message })
}

function draftOf(json: JsonFile, declared: unknown, inherited: Draft | undefined): Draft {
  if (declared === undefined) return inherited ?? '2020-12'
  const bare = (uri: unknown) => String(uri).replace(/^https?:|#$/g, '')
  const draft = (Object.keys(DRAFTS) as Draft[]).find((each) => bare(DRAFTS[each].uri) === bare(declared))
  const place = json.find('$schema')
  if (!draft) fail(place, `unknown $schema; use "${DRAFTS['7'].uri}#" or "${DRAFTS['2020-12'].uri}"`)
  if (inherited && draft !== inherited)
    fail(place, `this is draft ${draft}, but a draft ${inherited} schema refers to it`)
  return draft
}

function parseSchema(json: JsonFile, inherited?: Draft): SchemaFile {
  const { $schema, $id, $async } = Object(json.value)
  const draft = draftOf(json, $schema, inherited)
  const checker = metaCheckers.get(draft) ?? new DRAFTS[draft].Class({ logger: false })
  metaCheckers.set(draft, checker)
  if (!checker.validate(DRAFTS[draft].uri, json.value)) {
    const { instancePath = '', message, params } = checker.errors?.[0] ?? {}
    const choices = params?.allowedValues ? `: ${params.allowedValues.join(', ')}` : ''
    const cause = `${instancePath || 'the whole'} ${message}${choices}`
    fail(json.locate(pointerPath(instancePath)), `not a draft ${draft} schema: ${cause}`)
  }
  // Its validator would return a promise, which reads as a pass.
  if ($async) fail(json.find('$async'), '$async schemas are not supported')
  const home = pathToFileURL(json.path).href
  if (!URL.canParse($id ?? '', home)) fail(json.find('$id'), '$id is not a URI')
  const base = new URL($id ?? '', home).href.replace(/#.*/, '')
  const schema = typeof json.value === 'boolean' ? json.value : { ...(json.value as object), $id: base }
  return { json, draft, base, schema }
}

/** The file behind a reference. Beside a schema whose `$id` is a web address, it lies as it would on that site. */
function fileFor(uri: string, referrer: SchemaFile): string | undefined {
  if (!URL.canParse(uri)) return undefined
  const [target, base] = [new URL(uri), new URL(referrer.base)]
  if (target.protocol === 'file:') return target.host === '' ? fileURLToPath(target) : undefined
  if (target.origin === 'null' || target.origin !== base.origin) return undefined
  const relative = posix.relative(new URL('.', base).pathname, target.pathname)
  return fileURLToPath(new URL(`./${relative}`, pathToFileURL(referrer.json.path)))
}

/** The file and place of the `$ref` that leads to `uri`. */
function referrerOf(uri: string, files: SchemaFile[]): { file: SchemaFile; place: Place | undefined } | undefined {
  for (const file of files) {
    const leadsThere = (text: string) =>
      URL.canParse(text, file.base) && new URL(text, file.base).href.replace(/#\/?$/, '') === uri
    const reference = file.json.strings().find(leadsThere)
    if (reference !== undefined) return { file, place: file.json.find(reference) }
  }
  return undefined
}

/** Ajv gives no position, but quotes the keyword, format or pattern that it minds. */
function placeOfMessage(message: string, files: SchemaFile[]): Place | undefined {
  const quoted = /"(.*?)"|: \/(.*)\/u:/.exec(message)
  const places = quoted ? files.map(({ json }) => json.find(quoted[1] ?? quoted[2] ?? '')) : []
  return places.find(Boolean) ?? files[0]?.json.locate([])
}

function warningOf(message: string, ajv: Ajv, files: SchemaFile[]): Problem {
  const place = placeOfMessage(message, files)
  const keyword = /unknown keyword: "(.*)"/.exec(message)?.[1]
  if (keyword === undefined) return { place, message: message.replace('strict mode: ', '') }
  const guess = nearest(keyword, Object.keys(ajv.RULES.keywords))
  return { place, message: `unknown keyword "${keyword}" checks nothing${guess ? `; did you mean "${guess}"?` : ''}` }
}

export interface CompiledSchema {
  /** For `loadValidator`. */
  source: string
  warnings: Problem[]
}

/** Compiles a schema file, and the files that it refers to. Nothing is fetched. Throws a ConfigError. */
export async function compileSchema(
  path: string,
  readText: (file: string) => Promise<string>,
): Promise<CompiledSchema> {
  const read = async (file: string) => new JsonFile(file, await readText(file))
  const root = parseSchema(await read(path))
  const files = [root]
  const remarks = new Set<string>()
  const note = (message: unknown) => remarks.add(String(message))
  // An instance for each file, so that two files may have the same $id.
  const ajv = new DRAFTS[root.draft].Class({
    ...OPTIONS,
    code: { source: true },
    logger: { log: note, warn: note, error: note },
  })
  formats.default(ajv)
  for (const name of UNCHECKED_FORMATS) ajv.addFormat(name, true)
  // Ajv resolves anchors, but does not list the keyword as known.
  ajv.addKeyword('$anchor')
  ajv.removeKeyword('uniqueItems').addKeyword(UNIQUE_ITEMS)

  /** A file that cannot be read is blamed on the `$ref` that names it, and not on the config. */
  async function readReferred(file: string, place: Place): Promise<JsonFile> {
    try {
      return await read(file)
    } catch (error) {
      const [problem] = error instanceof ConfigError ? error.problems : []
      if (problem && problem.place?.file !== file) fail(place, problem.message)
      throw error
    }
  }

  const added = new Set([root.base])
  async function addMissing({ missingRef, missingSchema }: MissingRefError): Promise<void> {
    const { file = root, place = root.json.locate([]) } = referrerOf(missingRef, files) ?? {}
    if (added.has(missingSchema) || files.some(({ base }) => base === missingSchema)) {
      fail(place, `this $ref leads nowhere: there is no ${missingRef.slice(missingRef.indexOf('#'))}`)
    }
    const target = fileFor(missingSchema, file)
    if (!target) fail(place, `${missingSchema} is not fetched; save it beside this file, and refer to it by name`)
    const known = files.find(({ json }) => json.path === target)
    const sibling = known ?? parseSchema(await readReferred(target, place), root.draft)
    if (!known) files.push(sibling)
    added.add(missingSchema)
    ajv.addSchema(sibling.schema, missingSchema)
  }

  for (;;) {
    try {
      try {
        const source = validatorSource(ajv, ajv.compile(root.schema) as ValidateFunction)
        // A reference that leads straight back to itself compiles, and then overflows the stack on any payload.
        loadValidator(source)({})
        const worthSaying = [...remarks].filter((remark) => !remark.includes('unknown keyword: "x-'))
        return { source, warnings: worthSaying.map((remark) => warningOf(remark, ajv, files)) }
      } catch (error) {
        if (!(error instanceof MissingRefError)) throw error
        await addMissing(error)
      }
    } catch (error) {
      if (error instanceof ConfigError) throw error
      if (error instanceof RangeError) fail(root.json.find('$ref'), 'this schema refers to itself without end')
      const message = (error as Error).message.replace(/ ignored in schema at path .*/, '')
      fail(placeOfMessage(message, files), `this schema cannot be used: ${message}`)
    }
  }
}
