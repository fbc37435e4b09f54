import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { z } from 'zod'
import { configKeysPage } from '../../scripts/config-keys.ts'
import { duration, filePath, network, oneOrMore, size } from '../../src/config/schema/values.ts'
import { ROOT } from '../support/programs.ts'

const rowsOf = (shape) => configKeysPage(z.strictObject(shape)).match(/^\| `.*/gm)

test('docs/reference/config-keys.md is current; `npm run schema` writes it', () => {
  expect(readFileSync(join(ROOT, 'docs/reference/config-keys.md'), 'utf8')).toBe(configKeysPage())
})

test('a row has the type, the default, whether the key reloads, and the description', () => {
  const limits = z.strictObject({
    wait: duration.prefault('5s').describe('Either * | `*`.'),
    most: size.optional(),
    from: oneOrMore(network),
  })
  expect(rowsOf({ limits: limits.optional(), elsewhere: filePath.describe('A file.') })).toEqual([
    '| `limits` | section |  | yes |  |',
    '| `limits.wait` | duration | `5s` | yes | Either \\* \\| `*`. |',
    '| `limits.most` | size |  | yes |  |',
    '| `limits.from` | network, or a list | required | yes |  |',
    '| `elsewhere` | path | required | no | A file. |',
  ])
})

test('keys are found in lists, maps and alternatives', () => {
  const entry = z.discriminatedUnion('kind', [
    z.strictObject({ kind: z.literal('a'), only: z.boolean() }),
    z.strictObject({ kind: z.literal('b') }),
  ])
  expect(rowsOf({ all: z.record(z.string(), z.array(entry)) }).slice(1)).toEqual([
    '| `all.NAME[].kind` | `a` or `b` | required | no |  |',
    '| `all.NAME[].only` | boolean |  | no |  |',
  ])
})
