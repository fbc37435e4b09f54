import { chmodSync, readFileSync, writeFileSync } from 'node:fs'
import { delimiter, dirname, join } from 'node:path'
import { expect } from 'vitest'
import { codeBlocks } from '../support/docs.ts'
import { findProgram, folderWith, freePort, needs, portOpens, ROOT, run, start } from '../support/programs.ts'

needs('mosquitto', 'mosquitto_pub', 'mosquitto_sub')(
  'the guide’s commands print what it says',
  async () => {
    const cwd = folderWith({
      'bin/mproxy': `#!/bin/sh\nexec '${process.execPath}' '${join(ROOT, 'dist/cmd/mproxy.js')}' "$@"\n`,
      'mproxy.log': '',
    })
    chmodSync(join(cwd, 'bin/mproxy'), 0o755)
    const PATH = [join(cwd, 'bin'), dirname(findProgram('mosquitto')), process.env.PATH].join(delimiter)
    const options = { cwd, env: { PATH } }
    const ports = { 1883: await freePort(), 1884: await freePort(), 9183: await freePort() }
    const logged = (msg) => readFileSync(join(cwd, 'mproxy.log'), 'utf8').split(`"msg":"${msg}"`).length - 1
    const eventually = (value) => expect.poll(value, { timeout: 60_000 })
    const jobs = []

    async function background(command) {
      const job = start('sh', ['-c', `exec ${command}`], options)
      jobs.push(job)
      if (command.startsWith('mosquitto')) await portOpens(ports[1884])
      else if (command.startsWith('mproxy tap')) await eventually(() => job.stderr).toContain('recording to')
      else await eventually(() => logged('ready')).toBe(1)
    }

    async function step(command, output) {
      if (command.endsWith('&')) return background(command.slice(0, -1))
      if (command.startsWith('kill %')) {
        const job = jobs[command.at(-1) - 1]
        job.child.kill()
        return expect(await job.exited).toBe(0)
      }
      if (command.startsWith('grep')) await eventually(() => logged('would deny')).toBe(1)
      const reloads = logged('reloaded')
      const { stdout, stderr } = await run('sh', ['-c', command], options)
      expect(stdout + stderr, command).toBe(output)
      if (command.endsWith(' mproxy.yaml')) await eventually(() => logged('reloaded')).toBeGreaterThan(reloads)
    }

    let ran = 0
    for (const { language, info, code } of codeBlocks('docs/least-privilege.md')) {
      const text = code.replace(/\b(188[34]|9183)\b/g, (port) => ports[port])
      if (language === 'yaml') writeFileSync(join(cwd, info), text)
      if (language !== 'console') continue
      for (const [, command, output] of text.matchAll(/^\$ (.*)\n((?:(?!\$).*\n)*)/gm)) {
        await step(command, output)
        ran++
      }
    }
    expect(ran).toBe(19)
  },
  180_000,
)
