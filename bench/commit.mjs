// Builds another commit of this repository, for `--against`.
import { execFileSync } from 'node:child_process'
import { mkdtempSync, readFileSync, rmSync, symlinkSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { WORKING_TREE } from './processes.mjs'

// To stderr, since stdout is the tables'.
const run = (cwd, program, ...args) => execFileSync(program, args, { cwd, stdio: ['ignore', 2, 2] })
const lockedPackages = (tree) => JSON.parse(readFileSync(join(tree, 'package-lock.json'), 'utf8')).packages

function shortHash(ref) {
  const args = ['rev-parse', '--short', '--verify', '--quiet', '--end-of-options', `${ref}^{commit}`]
  try {
    return execFileSync('git', args, { cwd: WORKING_TREE, encoding: 'utf8' }).trim()
  } catch {
    console.error(`--against: git knows no commit "${ref}"`)
    return process.exit(2)
  }
}

/** Gives the commit's short hash, and its built tree, which is removed when this process ends. */
export function buildCommit(ref) {
  const name = shortHash(ref)
  const tree = mkdtempSync(join(tmpdir(), 'mproxy-against-'))
  process.on('exit', () => rmSync(tree, { recursive: true, force: true }))
  run(WORKING_TREE, 'git', 'archive', '--output', join(tree, 'commit.tar'), name)
  run(tree, 'tar', '-xf', 'commit.tar')
  const ours = lockedPackages(WORKING_TREE)
  const canShare = Object.entries(lockedPackages(tree)).every(
    ([folder, { version }]) => folder === '' || ours[folder]?.version === version,
  )
  if (canShare) symlinkSync(join(WORKING_TREE, 'node_modules'), join(tree, 'node_modules'))
  else run(tree, 'npm', 'ci', '--ignore-scripts', '--include=dev', '--no-audit', '--no-fund')
  run(tree, process.execPath, 'scripts/build.mjs')
  return { name, tree }
}
