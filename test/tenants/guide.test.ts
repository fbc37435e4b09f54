import { chmodSync, writeFileSync } from 'node:fs'
import { delimiter, dirname, join } from 'node:path'
import { expect } from 'vitest'
import { codeBlocks } from '../support/docs.ts'
import { findProgram, folderWith, freePort, needs, portOpens, ROOT, run, start } from '../support/programs.ts'

needs(
  'mosquitto',
  'mosquitto_pub',
  'mosquitto_sub',
)('the guide’s commands print what it says', async () => {
  const cwd = folderWith({
    'bin/mproxy': `#!/bin/sh\nexec '${process.execPath}' '${join(ROOT, 'dist/cmd/mproxy.js')}' "$@"\n`,
  })
  chmodSync(join(cwd, 'bin/mproxy'), 0o755)
  const PATH = [join(cwd, 'bin'), dirname(findProgram('mosquitto')), process.env.PATH].join(delimiter)
  const options = { cwd, env: { PATH } }
  const ports = { 1883: await freePort(), 1884: await freePort() }
  let ran = 0
  for (const { language, info, code } of codeBlocks('docs/tenants.md')) {
    const text = code.replace(/\b188[34]\b/g, (port) => ports[port])
    if (language === 'yaml' && info) writeFileSync(join(cwd, info), text)
    if (language !== 'console') continue
    for (const [, command, output] of text.matchAll(/^\$ (.*)\n((?:[^$].*\n)*)/gm)) {
      ran++
      if (command.endsWith('&')) {
        start('sh', ['-c', `exec ${command.slice(0, -1)}`], options)
        await portOpens(ports[command.startsWith('mproxy') ? 1883 : 1884])
      } else {
        const { stdout, stderr } = await run('sh', ['-c', command], options)
        expect(stdout + stderr, command).toBe(output)
      }
    }
  }
  expect(ran).toBe(10)
})
