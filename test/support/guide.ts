import { chmodSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { delimiter, dirname, join } from 'node:path'
import { expect } from 'vitest'
import { codeBlocks } from './docs.ts'
import { findProgram, folderWith, freePort, portOpens, ROOT, run, start } from './programs.ts'

const USUAL_PORTS = [1883, 1884, 1885, 8080, 9183]
const BAN_ID = /\b[0-9a-f]{16}\b/g
const MOMENT = /(\d{4}-\d\d-\d\d )?\d\d:\d\d:\d\d(\.\d{3})?/.source
/** What differs from run to run: a time or a span of time, and the port that a client connects from. */
const CHANGING = new RegExp(`${MOMENT}( to ${MOMENT})?|(?<=from 127\\.0\\.0\\.1:)\\d+`, 'g')

/** The commands of a `console` block, each with the output that is shown below it. */
export const commandsIn = (code) =>
  [...code.matchAll(/^\$ (.*)\n((?:(?!\$).*\n)*)/gm)].map(([, command, output]) => ({ command, output }))

const variablesOf = (command) =>
  Object.fromEntries([...command.matchAll(/(\w+)=(\S*)/g)].map(([, name, value]) => [name, value]))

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
  // As if the reader had installed the package there.
  mkdirSync(join(cwd, 'node_modules'))
  symlinkSync(ROOT, join(cwd, 'node_modules/mproxy'))
  const PATH = [join(cwd, 'bin'), dirname(findProgram('mosquitto')), process.env.PATH].join(delimiter)
  const options = { cwd, env: { PATH } }
  const ports = Object.fromEntries(await Promise.all(USUAL_PORTS.map(async (port) => [port, await freePort()])))
  const logged = (msg) => readFileSync(join(cwd, 'mproxy.log'), 'utf8').split(`"msg":"${msg}"`).length - 1
  const eventually = (value) => expect.poll(value, { timeout: 60_000 })
  const jobs = []
  let reloads = 0
  // A ban's id is random. The one that a page shows stands for the one that was first printed in its place.
  const ids = new Map()
  const withRealIds = (text) => text.replace(BAN_ID, (shown) => ids.get(shown) ?? shown)

  async function background(command) {
    // An earlier proxy's "ready" must not be taken for this one's.
    if (command.includes('> mproxy.log')) writeFileSync(join(cwd, 'mproxy.log'), '')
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
    if (command.startsWith('export ')) return Object.assign(options.env, variablesOf(command))
    if (command === 'kill $!') return stop(jobs.pop())
    if (command === 'kill $(jobs -p)') return Promise.all(jobs.splice(0).map(stop))
    // A reader sleeps to let a reload happen; a test can see it.
    if (command.startsWith('sleep')) return eventually(() => logged('reloaded')).toBeGreaterThan(reloads)
    if (command.startsWith("grep 'would deny'")) await eventually(() => logged('would deny')).toBe(1)
    reloads = logged('reloaded')
    const { stdout, stderr } = await run('sh', ['-c', withRealIds(command)], options)
    const printed = (stdout + stderr).match(BAN_ID) ?? []
    for (const [at, shown] of (output.match(BAN_ID) ?? []).entries()) if (!ids.has(shown)) ids.set(shown, printed[at])
    expect.soft((stdout + stderr).replace(CHANGING, '…'), command).toBe(withRealIds(output).replace(CHANGING, '…'))
  }

  let ran = 0
  for (const { language, info, code } of codeBlocks(page)) {
    const text = code.replace(/\b\d{4}\b/g, (number) => ports[number] ?? number)
    if (info.includes('.')) writeFileSync(join(cwd, info), text)
    if (language !== 'console') continue
    for (const { command, output } of commandsIn(text)) {
      await step(command, output)
      ran++
    }
  }
  expect(jobs, 'what the guide leaves running').toEqual([])
  return ran
}
