import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { Ajv } from 'ajv'
import { expect, test } from 'vitest'
import { parse } from 'yaml'
import { editorSchema } from '../../scripts/editor-schema.ts'
import { codeBlocks } from '../support/docs.ts'
import { ROOT } from '../support/programs.ts'

const read = (file) => readFileSync(join(ROOT, file), 'utf8')
const schema = editorSchema()
const validate = new Ajv({ strict: false, validateFormats: false }).compile(schema)

test('mproxy.schema.json is current; `npm run schema` writes it', () => {
  expect(JSON.parse(read('mproxy.schema.json'))).toEqual(schema)
})

test('it accepts mproxy.yaml and the configs in the docs', () => {
  const configs = readdirSync(join(ROOT, 'docs'), { recursive: true })
    .filter((name) => name.endsWith('.md'))
    .flatMap((name) => codeBlocks(`docs/${name}`))
    .filter(({ language, code }) => language === 'yaml' && Object.hasOwn(schema.properties, /^(\w+):/m.exec(code)?.[1]))
    .map(({ code }) => code)
  expect(configs.length).toBeGreaterThan(3)
  for (const yaml of [read('mproxy.yaml'), ...configs])
    expect(validate(parse(yaml)) || validate.errors, yaml).toBe(true)
})

test('it admits a variable for any value, and refuses mistakes', () => {
  expect(
    validate({ log: { level: '${env:L}' }, limits: { maxConnections: '${env:N}', connectTimeout: '${file:t}' } }),
  ).toBe(true)
  for (const wrong of [{ listner: [] }, { acl: null }, { log: { level: 'loud' } }, { shutdown: { drain: '5' } }]) {
    expect(validate(wrong)).toBe(false)
  }
})
