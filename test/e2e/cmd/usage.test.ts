import { existsSync, readFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { loadConfig } from '../../../src/config/load.ts'
import { folderWith, ROOT, runCommand, startCommand } from '../../support/programs.ts'

const read = (...path) => readFileSync(join(...path), 'utf8')

test('--version', async () => {
  const { version } = JSON.parse(read(ROOT, 'package.json'))
  expect(await runCommand(['--version'])).toEqual({ status: 0, stdout: `${version}\n`, stderr: '' })
})

test('docs/reference/cli.md has each command that --help lists', async () => {
  const { status, stdout } = await runCommand(['--help'])
  const commands = [...stdout.matchAll(/^ {2}([a-z]+) /gm)].map(([, name]) => name)
  expect([status, commands.includes('run')]).toEqual([0, true])
  expect(
    commands.filter((name) => !new RegExp(`\`mproxy \\[?${name}`).test(read(ROOT, 'docs/reference/cli.md'))),
  ).toEqual(['help'])
})

test.each([
  [['inti'], /unknown command 'inti'\n\(Did you mean init\?\)/],
  [['--brokr', 'x'], /unknown option '--brokr'/],
  [['--listen', '1883'], /^--listen: expected an mqtt:.*\n$/],
  [['-c', 'gone.yaml'], /^cannot read gone.yaml \(the config\): no such file or directory\n$/],
])('%j is bad usage', async (args, message) => {
  const result = await runCommand(args, { cwd: folderWith() })
  expect(result).toEqual({ status: 2, stdout: '', stderr: expect.stringMatching(message) })
})

test('a default config that is a link to nowhere is an error, not a proxy without it', async () => {
  const cwd = folderWith()
  symlinkSync('gone', join(cwd, 'mproxy.yaml'))
  const result = await runCommand(['--listen', 'mqtt://127.0.0.1:0'], { cwd })
  expect(result).toMatchObject({ status: 2, stderr: expect.stringContaining('cannot read mproxy.yaml') })
})

test('a closed stdout is quiet', async () => {
  const running = startCommand(['--help'])
  running.child.stdout.destroy()
  expect([await running.exited, running.stderr]).toEqual([0, ''])
})

test('init writes a config that points editors to the schema, and whose comments are valid too', async () => {
  const folder = join(folderWith(), 'new', 'place')
  expect((await runCommand(['init', folder])).status).toBe(0)
  const yaml = read(folder, 'mproxy.yaml')
  expect(existsSync(fileURLToPath(/\$schema=(\S+)/.exec(yaml)[1]))).toBe(true)
  const file = join(folderWith({ 'mproxy.yaml': yaml.replace(/^# (?=\w+:$| )/gm, '') }), 'mproxy.yaml')
  expect(loadConfig({ file, env: {} }).config).toMatchObject({ auth: {}, acl: { rules: [{ id: 'own-topics' }] } })
})

test('init overwrites nothing', async () => {
  const cwd = folderWith({ 'hooks/first.ts': 'mine' })
  expect(await runCommand(['init'], { cwd })).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('exists already'),
  })
  expect([read(cwd, 'hooks/first.ts'), existsSync(join(cwd, 'mproxy.yaml'))]).toEqual(['mine', false])
})
