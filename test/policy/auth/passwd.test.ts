import { chmodSync, lstatSync, readdirSync, readFileSync, statSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'vitest'
import { editPasswordFile, usernameProblem } from '../../../src/policy/auth/password-edit.ts'
import { startMosquitto } from '../../support/mosquitto.ts'
import { folderWith, needs, ROOT, run, runCommand, start } from '../../support/programs.ts'
import { BAD_CREDENTIALS, connect, NOT_AUTHORIZED, proxyWith, test } from './rig.ts'

const fileWith = (text) => join(folderWith(text === undefined ? {} : { passwd: text }), 'passwd')
const read = (file) => readFileSync(file, 'utf8')
const modeOf = (file) => statSync(file).mode & 0o777
const proxyOn = (file) => proxyWith({ auth: { passwordFile: file } })

needs('mosquitto', 'mosquitto_passwd')('Mosquitto and mproxy read what either of them wrote', async () => {
  const file = fileWith()
  const added = await runCommand(['passwd', file, 'ours'], { input: 'pä ss:1\r\n' })
  expect(added).toEqual({ status: 0, stdout: 'added ours\n', stderr: '' })
  expect(modeOf(file)).toBe(0o600)
  await run('mosquitto_passwd', ['-b', file, 'seven', 'pä ss:1'])
  await run('mosquitto_passwd', ['-H', 'sha512', '-b', file, 'six', 'pä ss:1'])
  expect(read(file)).toMatch(/^ours:\$7\$.*\nseven:\$7\$.*\nsix:\$6\$.*\n$/)
  const broker = await startMosquitto({ settings: [`password_file ${file}`] })
  const { url } = await proxyOn(file)
  for (const username of ['ours', 'seven', 'six']) {
    const codes = (password) =>
      Promise.all([broker.url, url].map(async (to) => (await connect(to, { username, password })).code))
    expect(await codes('pä ss:1')).toEqual([0, 0])
    expect(await codes('wrong')).toEqual([NOT_AUTHORIZED, BAD_CREDENTIALS])
  }
})

needs('mosquitto', 'script')('the prompt asks twice and echoes nothing', async () => {
  const file = fileWith()
  const typed = async (first, second) => {
    const command = `'${process.execPath}' '${join(ROOT, 'dist/cmd/mproxy.js')}' passwd '${file}' alice`
    const terminal = start('script', ['-qec', command, '/dev/null'])
    await expect.poll(() => terminal.stdout).toContain('Password: ')
    terminal.child.stdin.write(`${first}\r`)
    await expect.poll(() => terminal.stdout).toContain('Again: ')
    terminal.child.stdin.write(`${second}\r`)
    return { status: await terminal.exited, screen: terminal.stdout.replaceAll('\r', '') }
  }
  expect(await typed('one', 'two')).toEqual({ status: 2, screen: 'Password: \nAgain: \nthe passwords differ\n' })
  expect(await typed('wonderx\x7f', 'wonder')).toEqual({ status: 0, screen: 'Password: \nAgain: \nadded alice\n' })
  expect(await (await proxyOn(file)).codeFor({ username: 'alice', password: 'wonder' })).toBe(0)
})

test('bad input is status 2, and changes nothing', async () => {
  const file = fileWith('alice:1\n')
  const results = await Promise.all([
    runCommand(['passwd', file, 'eve\nroot'], { input: 'x' }),
    runCommand(['passwd', file, 'bob'], { input: '\n' }),
    runCommand(['passwd', file, 'bob'], { input: 'one\ntwo\n' }),
    runCommand(['passwd', file, 'bob', '--delete']),
    runCommand(['passwd', join(file, 'below'), 'bob'], { input: 'x' }),
  ])
  expect(results.map(({ status, stderr }) => `${status} ${stderr.replace(file, 'FILE').trim()}`)).toEqual([
    '2 the username holds a control character',
    '2 the password is empty',
    '2 expected the password on stdin as one line of text',
    '2 FILE  there is no such user',
    '2 FILE/below  cannot be changed: not a directory (open)',
  ])
  expect([read(file), readdirSync(join(file, '..'))]).toEqual(['alice:1\n', ['passwd']])
})

test.for(['', 'a:b', '#a', ' a', 'a ', 'a\tb', 'a'.repeat(65_536)])('bad username %# is refused', (name) => {
  expect(usernameProblem(name)).toBeTypeOf('string')
})

test('a change replaces the file whole, and keeps its other lines, its mode and a link to it', async () => {
  const file = fileWith('\ufeff# staff\r\nalice:1\r\n\r\nbroken line\r\nalice:2\r\nalice2:3')
  const link = `${file}-link`
  symlinkSync(file, link)
  chmodSync(file, 0o640)
  const { ino } = statSync(file)
  expect(await editPasswordFile(link, 'alice', 'new')).toMatchObject({ change: 'changed' })
  expect(read(file)).toBe('# staff\nalice:new\n\nbroken line\nalice2:3\n')
  expect([modeOf(file), lstatSync(link).isSymbolicLink(), statSync(file).ino === ino]).toEqual([0o640, true, false])
})

test('runs at the same time lose no user', async () => {
  const file = fileWith()
  await Promise.all([...'abcde'].map((name) => editPasswordFile(file, name, 'x')))
  expect(read(file).trim().split('\n').sort()).toEqual(['a:x', 'b:x', 'c:x', 'd:x', 'e:x'])
})

test('deleting the last user disconnects it from a running proxy, with no signal', async () => {
  const file = fileWith()
  await runCommand(['passwd', file, 'alice'], { input: 'wonder' })
  const device = await (await proxyOn(file)).connect({ username: 'alice', password: 'wonder' })
  expect(await runCommand(['passwd', file, 'alice', '--delete'])).toMatchObject({ stdout: 'deleted alice\n' })
  expect(await device.ended).toBe(NOT_AUTHORIZED)
})
