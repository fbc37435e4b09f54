import { chownSync, lstatSync, mkdirSync, readFileSync, rmdirSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { causeOf } from '../../config/files.ts'
import { ConfigError } from '../../config/problem.ts'
import type { NewFile } from './draft.ts'

export interface Owner {
  uid: number
  gid: number
}

/** The account that Mosquitto changes to, if this process may give it files. */
export function ownerNamed(user: string): Owner | undefined {
  if (process.getuid?.() !== 0) return undefined
  const fields = readFileSync('/etc/passwd', 'utf8')
    .split('\n')
    .map((line) => line.split(':'))
    .find(([name]) => name === user)
  return fields && { uid: Number(fields[2]), gid: Number(fields[3]) }
}

/** Writes all of the files or none, and overwrites nothing. Gives a function that removes them again. */
export function writeFiles(folder: string, files: NewFile[], brokerOwner?: Owner): () => void {
  const undoSteps: (() => void)[] = []
  const undo = () => {
    for (const step of undoSteps.toReversed()) step()
  }
  function makeFolder(path: string): void {
    if (lstatSync(path, { throwIfNoEntry: false })) return
    makeFolder(dirname(path))
    mkdirSync(path)
    undoSteps.push(() => rmdirSync(path))
  }
  try {
    const taken = files.map(({ name }) => join(folder, name)).find((file) => lstatSync(file, { throwIfNoEntry: false }))
    if (taken) throw new Error(`${taken} exists already, and init overwrites nothing`)
    for (const { name, text, secret, forBroker } of files) {
      const file = resolve(folder, name)
      makeFolder(dirname(file))
      writeFileSync(file, text, { flag: 'wx', mode: secret ? 0o600 : 0o666 })
      undoSteps.push(() => rmSync(file))
      if (secret && forBroker && brokerOwner) chownSync(file, brokerOwner.uid, brokerOwner.gid)
    }
    return undo
  } catch (error) {
    undo()
    throw new ConfigError({ message: `cannot set up ${resolve(folder)}: ${causeOf(error)}` })
  }
}
