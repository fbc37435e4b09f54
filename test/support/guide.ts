import { chmodSync, readFileSync, writeFileSync } from 'node:fs'
import { delimiter, dirname, join } from 'node:path'
import { expect } from 'vitest'
import { codeBlocks } from './docs.ts'
import { findProgram, folderWith, freePort, portOpens, ROOT, run, start } from './programs.ts'

/**
 * Types a page's `console` blocks in an empty folder, with free ports in place of the usual ones, and expects the output that
 * they show. A block whose fence names a file is saved under that name. Resolves with the number of commands.
 */
export async function followGuide(page) {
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
  let reloads = 0

  async function background(command) {
    const job = start('sh', ['-c', `exec ${command}`], options)
    jobs.push(job)
    if (command.startsWith('mosquitto')) await portOpens(ports[1884])
    else if (command.startsWith('mproxy tap')) await eventually(() => job.stderr).toContain('recording to')
    else await eventually(() => logged('ready')).toBe(1)
  }

  async function stop(job) {
    job.child.kill()
    expect(await job.exited).toBe(0)
  }

  async function step(command, output) {
    if (command.endsWith('&')) return background(command.slice(0, -1))
    if (command === 'kill $!') return stop(jobs.pop())
    if (command === 'kill $(jobs -p)') return Promise.all(jobs.splice(0).map(stop))
    // A reader sleeps to let a reload happen; a test can see it.
    if (command.startsWith('sleep')) return eventually(() => logged('reloaded')).toBeGreaterThan(reloads)
    if (command.startsWith("grep 'would deny'")) await eventually(() => logged('would deny')).toBe(1)
    reloads = logged('reloaded')
    const { stdout, stderr } = await run('sh', ['-c', command], options)
    expect(stdout + stderr, command).toBe(output)
  }

  let ran = 0
  for (const { language, info, code } of codeBlocks(page)) {
    const text = code.replace(/\b(188[34]|9183)\b/g, (port) => ports[port])
    if (info.includes('.')) writeFileSync(join(cwd, info), text)
    if (language !== 'console') continue
    for (const [, command, output] of text.matchAll(/^\$ (.*)\n((?:(?!\$).*\n)*)/gm)) {
      await step(command, output)
      ran++
    }
  }
  expect(jobs, 'what the guide leaves running').toEqual([])
  return ran
}
