import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { expect, test } from 'vitest'
import { folderWith, ROOT, run } from '../../support/programs.ts'

const built = (path) => JSON.stringify(pathToFileURL(join(ROOT, 'dist/src', path)))

/** Runs `code` in a process of its own that has `bans`, after the shell command `first`. Gives what it printed. */
async function inProcess(cwd, code, first = ':') {
  const script = `
    import { writeSync } from 'node:fs'
    import { loadConfig } from ${built('config/load.js')}
    import { BanService } from ${built('policy/bans/index.js')}
    const [bans, print] = [new BanService([]), (text) => writeSync(1, text + '\\n')]
    const log = { warn() {}, error() {} }
    await bans.byIdentity({ log, clients: () => [] })(loadConfig({ values: { bans: { file: 'bans.jsonl' } } }))
    ${code}`
  const args = ['-c', `${first}; exec "$0" --input-type=module`, process.execPath]
  const { stdout, stderr } = await run('sh', args, { cwd, input: script })
  expect(stderr).toBe('')
  return stdout.trim().split('\n')
}

const LIST = 'for (const ban of bans.list()) print(ban.clientId)'

test('a ban and a lifting that were confirmed last through a kill -9', async () => {
  const folder = folderWith()
  const code = `
    const [first] = await Promise.all(['a', 'b', 'c'].map((clientId) => bans.add({ clientId })))
    await bans.remove(first.ban.id)
    process.kill(process.pid, 'SIGKILL')`
  await inProcess(folder, code)
  expect(await inProcess(folder, LIST)).toEqual(['b', 'c'])
})

test('a file that runs out of room in mid-line holds exactly the bans that were confirmed', async () => {
  const folder = folderWith()
  const code = `
    try {
      for (let n = 0; n < 100; n++) print((await bans.add({ clientId: 'dev-' + n })).ban.clientId)
    } catch (error) {
      print(error.message)
    }`
  const printed = await inProcess(folder, code, 'ulimit -f 2')
  expect(printed.pop()).toBe('cannot write bans.file: the file has reached its size limit; nothing was changed')
  expect(printed).toContain('dev-3')
  expect(await inProcess(folder, LIST)).toEqual(printed)
})
