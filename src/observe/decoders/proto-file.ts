import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join, resolve } from 'node:path'
import protobuf, { type NamespaceBase, type Root, type Type } from 'protobufjs'
import type { KeyPath, LoadedConfig } from '../../config/loaded.ts'
import { ConfigError, formatPlace } from '../../config/problem.ts'

type Files = Pick<LoadedConfig, 'locate' | 'readText'>

const LISTED_MESSAGES = 10

/** Imports are written from the root of a tree of files, which is the importer's directory or one above it. */
function findImport(name: string, importer: string): string {
  for (let directory = dirname(importer); ; directory = dirname(directory)) {
    if (existsSync(resolve(directory, name))) return resolve(directory, name)
    if (directory === dirname(directory)) break
  }
  const bundled = join(dirname(createRequire(import.meta.url).resolve('protobufjs')), name)
  return name.startsWith('google/protobuf/') && existsSync(bundled) ? bundled : resolve(dirname(importer), name)
}

function parse(text: string, file: string, root: Root): string[] {
  try {
    return protobuf.parse(text, root, { keepCase: true }).imports ?? []
  } catch (error) {
    const [, message = '', line] = /^(.*?)(?: \((?:.*, )?line (\d+)\))?$/s.exec((error as Error).message) ?? []
    throw new ConfigError({ place: { file, line: line ? Number(line) : undefined }, message })
  }
}

/** Reads a .proto and those that it imports, through `readText`, so that a change to any of them starts a reload. */
export function loadProto(file: string, key: KeyPath, files: Files): Root {
  const root = new protobuf.Root()
  const wanted = new Set([file])
  for (const each of wanted) {
    const wellKnown = protobuf.common.get(each)
    if (wellKnown) root.addJSON(wellKnown.nested ?? {})
    else {
      for (const name of parse(files.readText(each, key), each, root)) {
        wanted.add(name.startsWith('google/') && protobuf.common.get(name) ? name : findImport(name, each))
      }
    }
  }
  try {
    root.resolveAll()
  } catch (error) {
    throw new ConfigError({ place: { file }, message: (error as Error).message })
  }
  return root
}

function* messagesIn(namespace: NamespaceBase): Generator<Type> {
  for (const nested of namespace.nestedArray) {
    if (nested instanceof protobuf.Type) yield nested
    if (nested instanceof protobuf.Namespace) yield* messagesIn(nested)
  }
}

/** `name` may leave out the package, where only one message has that name. */
export function findMessage(root: Root, name: string, file: string, key: KeyPath, files: Files): Type {
  const all = [...messagesIn(root)]
  const suffix = name.startsWith('.') ? name : `.${name}`
  const fitting = all.filter(({ fullName }) => fullName.endsWith(suffix))
  const found = fitting.length === 1 ? fitting[0] : fitting.find(({ fullName }) => fullName === suffix)
  if (found) return found
  const names = (fitting.length > 0 ? fitting : all).map(({ fullName }) => fullName.slice(1))
  const own = names.filter((each) => !each.startsWith('google.protobuf.'))
  const list = own.slice(0, LISTED_MESSAGES).join(', ') + (own.length > LISTED_MESSAGES ? ', …' : '')
  const problem = `has ${fitting.length > 0 ? 'more than one' : 'no'} message ${JSON.stringify(name)}`
  throw new ConfigError({
    place: files.locate(key),
    message: `${formatPlace({ file })} ${problem}; it has ${list || 'none at all'}`,
  })
}
