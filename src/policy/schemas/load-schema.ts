import { basename } from 'node:path'
import { setImmediate as nextTurn } from 'node:timers/promises'
import type { ValidateFunction } from 'ajv'
import type { KeyPath, LoadedConfig } from '../../config/loaded.ts'
import type { Problem } from '../../config/problem.ts'
import { compile } from './compiler.ts'
import { metered } from './meter.ts'
import { loadValidator } from './validator.ts'

/** V8 compiles a function in one go, so a validator with more code than this is only ever loaded by the worker. */
const MAX_INLINE_SOURCE = 192 * 1024

export interface PayloadSchema {
  /** The file's name, for the log. */
  rule: string
  source: string
  /** Undefined where it is too large for the event loop. */
  validate: ValidateFunction | undefined
  warnings: Problem[]
  /** What it was compiled from, by file. */
  texts: Map<string, string>
}

function isUnchanged({ texts }: PayloadSchema, read: (file: string) => string): boolean {
  try {
    return [...texts].every(([file, text]) => read(file) === text)
  } catch {
    // Compiling it again tells which `$ref` names the file that has gone.
    return false
  }
}

/** Gives `earlier` back if none of its files has changed. Rejects with a ConfigError. */
export async function loadSchema(
  file: string,
  key: KeyPath,
  loaded: LoadedConfig,
  earlier: PayloadSchema | undefined,
): Promise<PayloadSchema> {
  const texts = new Map<string, string>()
  function read(path: string): string {
    const text = loaded.readText(path, key)
    texts.set(path, text)
    return text
  }
  if (earlier && isUnchanged(earlier, read)) return earlier
  texts.clear()
  const { source, warnings } = await compile(file, read)
  const validate = source.length <= MAX_INLINE_SOURCE ? loadValidator(source) : undefined
  await nextTurn()
  // V8 compiles at the first call. Better one at a time, here, than all of a topic's at its first payload.
  if (validate) metered(0, () => validate({}))
  return { rule: basename(file), source, validate, warnings, texts }
}
