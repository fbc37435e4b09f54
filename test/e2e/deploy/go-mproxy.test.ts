import { mkdirSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { codeBlocks } from '../../support/docs.ts'
import { connectDevice } from '../../support/endpoint.ts'
import { folderWith, ROOT, start } from '../../support/programs.ts'

test('the command for the logging hook works outside the clone', async () => {
  const prefix = folderWith()
  mkdirSync(join(prefix, 'lib/node_modules'), { recursive: true })
  symlinkSync(ROOT, join(prefix, 'lib/node_modules/mproxy'))
  const { code } = codeBlocks('docs/guides/go-mproxy.md').find(({ info }) => info === 'logging')
  const mproxy = 'mproxy() { exec "$NODE" "$COMMAND" "$@" --listen mqtt://127.0.0.1:0 --broker embedded; }'
  const env = {
    PATH: process.env.PATH,
    HOME: prefix,
    NODE: process.execPath,
    COMMAND: join(ROOT, 'dist/cmd/mproxy.js'),
    npm_config_prefix: prefix,
    npm_config_update_notifier: 'false',
  }
  const running = start('sh', ['-c', `${mproxy}\n${code}`], { cwd: folderWith(), env })
  await expect.poll(() => running.stdout + running.stderr).toContain('"ready"')
  await connectDevice(/"url":"(mqtt:.+?)"/.exec(running.stdout)[1])
  await expect.poll(() => running.stdout).toContain('"hook":"log"')
})
