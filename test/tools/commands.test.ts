import { once } from 'node:events'
import { existsSync, readFileSync, statSync } from 'node:fs'
import http from 'node:http'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { Remote } from '../../src/tools/admin-client/client.ts'
import { locateAdmin } from '../../src/tools/admin-client/locate.ts'
import { codeBlocks } from '../support/docs.ts'
import { connectDevice } from '../support/endpoint.ts'
import * as frames from '../support/frames.ts'
import {
  adminProxy,
  CLIENT,
  fileWith,
  HEADER,
  jsonLines,
  published,
  readAll,
  recordingOf,
  VERSION_1,
} from '../support/inspect.ts'
import { folderWith, runCommand, startCommand } from '../support/programs.ts'

async function startTap({ admin }, ...args) {
  const tap = startCommand(['tap', '--admin', admin.url, ...args], { cwd: folderWith() })
  await expect.poll(() => tap.stderr).not.toBe('')
  return tap
}

async function serving(handle) {
  const server = http.createServer(handle).listen(0, '127.0.0.1')
  onTestFinished(() => server.close().closeAllConnections())
  await once(server, 'listening')
  return { server, admin: { url: `http://127.0.0.1:${server.address().port}` } }
}

test('clients and kick find the server and its token in a config whose other secrets are not at hand', async () => {
  const proxy = await adminProxy({ admin: { url: 'http://127.0.0.1:0', token: 'sésame' }, tenants: {} })
  const config = { admin: { url: proxy.admin.url, token: '${file:token}' }, broker: { password: '${env:NOT_SET}' } }
  const cwd = folderWith({ 'mproxy.yaml': JSON.stringify(config), token: 'sésame\n' })
  const mproxy = (...args) => runCommand(args, { cwd, env: {} })
  const device = await connectDevice(proxy, { id: 'x\x1b[2J', username: 'a' })
  await connectDevice(proxy, { id: 'x\x1b[2J', username: 'b' })
  await device.subscribe('s/#')

  const [table, json, wrong, unclear] = await Promise.all([
    mproxy('clients'),
    mproxy('clients', '--json', '--tenant', 'b'),
    mproxy('clients', '--token', 'wrong'),
    mproxy('kick', 'x\x1b[2J'),
  ])
  expect(table.stdout.split('\n')[1]).toMatch(/^x\\u001b\[2J +a +a +127\.0\.0\.1:\d+ +3\.1\.1 .* s\/#$/)
  expect(JSON.parse(json.stdout)).toMatchObject([{ id: 'x\x1b[2J', tenant: 'b' }])
  expect(wrong).toMatchObject({ status: 2, stderr: expect.stringContaining('refuses this token') })
  expect(unclear).toMatchObject({ status: 2, stderr: expect.stringContaining('(a, b); name one with --tenant') })
  const [kicked, nobody] = await Promise.all([mproxy('kick', 'x\x1b[2J', '--tenant', 'a'), mproxy('kick', 'y')])
  expect([kicked.status, nobody.status, nobody.stderr]).toEqual([0, 1, 'no client "y" is connected\n'])
  await device.closed
})

test('a name that was copied from the tap gets advice, unless it is some client’s id', async () => {
  const proxy = await adminProxy()
  const file = recordingOf([published('a', '1', { client: { ...CLIENT, id: 'aa:bb' } })])
  const at = ['--admin', proxy.admin.url]
  const [tap, kick, clients, show, found] = await Promise.all([
    startTap(proxy, '--client-id', 'acme:pump-7'),
    runCommand(['kick', 'acme:pump-7', ...at]),
    runCommand(['clients', '--client-id', 'acme:pump-7', ...at]),
    runCommand(['show', file, '--client-id', 'acme:pump-7']),
    runCommand(['show', file, '--client-id', 'aa:bb']),
  ])
  expect(kick.stderr).toContain(': pump-7 --tenant acme')
  for (const { stderr } of [tap, clients, show]) expect(stderr).toContain('--client-id pump-7 --tenant acme')
  expect(found.stderr).toBe('')
})

describe('finding the admin server', () => {
  const locate = (config, clues = {}) => {
    const { url, token } = locateAdmin({ file: config && fileWith(config, 'mproxy.yaml'), env: {}, ...clues })
    return [url.origin, token]
  }
  const CONFIG = 'admin: { url: "http://0.0.0.0:81", token: filed }'

  test('flags beat the environment, which beats the file', () => {
    const env = { MPROXY_ADMIN_TOKEN: 'set' }
    expect(locate()).toEqual(['http://127.0.0.1:9183', undefined])
    expect(locate(CONFIG)).toEqual(['http://127.0.0.1:81', 'filed'])
    expect(locate('admin: { token: "${env:NOT_SET}" }', { env })).toEqual(['http://127.0.0.1:9183', 'set'])
    expect(locate(CONFIG, { env, url: 'localhost:82', token: 'given' })).toEqual(['http://localhost:82', 'given'])
    expect(() => locate('admin: { token: "${env:NOT_SET}" }')).toThrow('needs the environment variable NOT_SET')
  })

  test('the token of a config that merely lies there goes to no other machine', () => {
    expect(locate(CONFIG, { url: 'http://other.example' })[1]).toBeUndefined()
    expect(locate(CONFIG, { url: 'http://other.example', fileIsNamed: true })[1]).toBe('filed')
    expect(locate('{ broken', { url: 'http://127.0.0.1:82' })[1]).toBeUndefined()
  })

  test('a server that is some other, or is gone, is called so', async () => {
    const { server, admin } = await serving((_, response) => response.end('<html>'))
    const remote = new Remote({ url: new URL(admin.url), advice: 'is it running?' })
    await expect(remote.json('GET', 'clients')).rejects.toThrow('does not answer like mproxy’s admin server')
    await once(server.close(), 'close')
    await expect(remote.json('GET', 'clients')).rejects.toThrow(`${admin.url}: connection refused; is it running?`)
  })
})

describe('tap', () => {
  test('Ctrl-C leaves a private recording with all that had happened', async () => {
    const proxy = await adminProxy()
    const device = await connectDevice(proxy, { id: 'pump' })
    const file = join(folderWith(), 'traffic.jsonl')
    const tap = await startTap(proxy, '--record', file)
    device.send(...Array.from({ length: 5000 }, (_, at) => frames.publish('a', `${at}`)))
    await device.sync()
    tap.child.kill('SIGINT')
    expect(await tap.exited).toBe(0)
    const { events, stderr } = await readAll(file)
    expect([events.length, stderr, statSync(file).mode & 0o777]).toEqual([5003, '', 0o600])
    expect(tap.stdout).toMatch(/pump +↑ PUBLISH +a 0\n/)
    expect(tap.stderr).toContain('recorded 5,003 events')
  })

  test('it filters, and ends with the proxy', async () => {
    const proxy = await adminProxy()
    const [lines, json] = await Promise.all([startTap(proxy, 'a/#'), startTap(proxy, '--json', '--type', 'PUBLISH')])
    const device = await connectDevice(proxy)
    for (const topic of ['a/1', 'b']) await device.publish(topic, '\u202e', { qos: 1 })
    await proxy.close()
    expect([await lines.exited, await json.exited]).toEqual([0, 0])
    expect(lines.stdout).toMatch(/^[\d:.]{12} \S+ +↑ PUBLISH +a\/1 qos 1 #1 "\\u202e"\n$/)
    expect((await readAll(fileWith(json.stdout))).events).toMatchObject([{ payload: '\u202e' }, { topic: 'b' }])
    expect(json.stdout).not.toContain('\u202e')
  })

  test('it replaces no file unasked, and reports a full disk', async () => {
    const proxy = await adminProxy()
    const file = fileWith('precious')
    const refusing = await startTap(proxy, '--record', file)
    expect([await refusing.exited, readFileSync(file, 'utf8')]).toEqual([2, 'precious'])
    expect(refusing.stderr).toContain('--force')
    if (!existsSync('/dev/full')) return
    const full = await startTap(proxy, '--record', '/dev/full')
    expect([await full.exited, full.stderr]).toEqual([2, expect.stringContaining('no space left on device')])
  })

  test('a proxy that dies is an error, and what came before is kept', async () => {
    const dying = await serving((_, response) => {
      response.writeHead(200, { 'content-type': 'application/x-ndjson' })
      response.write(`${jsonLines([HEADER, { type: 'heartbeat' }, published('a', 'x')])}{"type":"pub`)
    })
    const file = fileWith('old')
    const tap = await startTap(dying, '--record', file, '--force')
    dying.server.closeAllConnections()
    expect([await tap.exited, tap.stderr]).toEqual([2, expect.stringContaining('lost the admin server')])
    expect([readFileSync(file, 'utf8'), statSync(file).mode & 0o777]).toEqual([
      jsonLines([HEADER, published('a', 'x')]),
      0o600,
    ])
  })
})

describe('show', () => {
  test('its JSON is a recording again, narrowed, with the gaps', async () => {
    const { stdout } = await runCommand(['show', '-', '--denied', '--json'], { input: readFileSync(VERSION_1) })
    const { events, stderr } = await readAll(fileWith(stdout))
    expect(events.map(({ type }) => type)).toEqual(['subscribe', 'publish', 'gap'])
    expect(stderr).toMatch(/a filter chose \(denied true\)\n.*1 gap, with 3 events missing\n$/)
  })

  test('it prints what precedes a damaged line', async () => {
    const file = fileWith(jsonLines([HEADER, published('a', 'x'), published('b', 1)]))
    const result = await runCommand(['show', file])
    expect(result).toEqual({
      status: 2,
      stdout: expect.stringContaining('a "x"'),
      stderr: expect.stringContaining(':3  '),
    })
  })

  test('the docs’ recording reads, and their lines are what it prints', async () => {
    const sample = codeBlocks('docs/reference/recordings.md').find(({ language }) => language === 'jsonl')
    expect((await readAll(fileWith(sample.code))).recording).toMatchObject({ events: 1, missed: 12, cutShort: false })
    const { code } = codeBlocks('docs/reference/inspect.md').find(({ info }) => info === 'tap')
    const { stdout } = await runCommand(['show', VERSION_1], { env: { TZ: 'UTC' } })
    expect(stdout.split('\n')).toEqual(expect.arrayContaining(code.trimEnd().split('\n')))
  })
})
