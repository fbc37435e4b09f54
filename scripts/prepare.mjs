// npm runs this after an install in a clone, before a pack, and while it installs from a git URL.
//
// `npm install --global GIT_URL` needs mending. npm prepares its temporary clone with a second `npm install`, which
// inherits --global. That one puts a link to the clone where the first is unpacking, so the dependencies unpacked so far
// are lost, and the package itself would be deleted with the clone.
import { cpSync, existsSync, mkdirSync, readFileSync, realpathSync, renameSync, unlinkSync } from 'node:fs'
import { join } from 'node:path'

const { npm_config_global_prefix: prefix = '', _PACOTE_NO_PREPARE_: preparingGitClone } = process.env
const installed = join(prefix, process.platform === 'win32' ? '' : 'lib', 'node_modules/mproxy')
const linkedByMistake = preparingGitClone && existsSync(installed) && realpathSync(installed) === realpathSync('.')

if (linkedByMistake) {
  unlinkSync(installed)
  mkdirSync(installed)
  // The first npm may still be unpacking there.
  try {
    renameSync('node_modules', join(installed, 'node_modules'))
  } catch {
    mkdirSync(join(installed, 'node_modules'), { recursive: true })
  }
}

await import('./set-up.mjs')

if (linkedByMistake) {
  // A whole set, where Node looks first and npm does not write.
  for (const [folder, { dev }] of Object.entries(JSON.parse(readFileSync('package-lock.json', 'utf8')).packages)) {
    if (folder && !dev && existsSync(folder)) cpSync(folder, join(installed, 'dist', folder), { recursive: true })
  }
}
