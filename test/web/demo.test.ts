import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { createServer } from 'node:net'
import { connectAsync } from 'mqtt'
import { expect, onTestFinished, test } from 'vitest'
import { accepts, ROOT, run, runCommand, start } from '../support/programs.ts'

test('the demo avoids a taken port, has healthy and sick devices, prints commands that work, and stops cleanly', async () => {
  const holder = createServer().listen(0, '127.0.0.1')
  await once(holder, 'listening')
  onTestFinished(() => void holder.close())
  const taken = holder.address().port
  const inRoot = { cwd: ROOT, env: { ...process.env, INIT_CWD: ROOT } }
  const demo = start(process.execPath, ['demo/run.mjs', '--port', String(taken), '--admin-port', '0'], inRoot)
  await expect.poll(() => demo.stdout).toContain('Ctrl-C')
  const [page, mqtt, config] = ['The page', 'MQTT', 'The policy'].map(
    (label) => new RegExp(`${label} +(\\S+)`).exec(demo.stdout)[1],
  )
  expect([page, mqtt].map((url) => new URL(url).hostname)).toEqual(['127.0.0.1', '127.0.0.1'])
  expect(await (await fetch(page)).text()).toContain('<title>mproxy</title>')

  const printed = (name) =>
    new RegExp(`^ +node (\\S+ ${name} .*)`, 'm').exec(demo.stdout)[1].replaceAll("'", '').split(' ')
  const refusals = start(process.execPath, printed('tap --denied'), inRoot)
  const telemetry = start(process.execPath, printed("tap '\\S+'"), inRoot)
  await expect.poll(() => telemetry.stdout).toMatch(/globex:truck-12 .*"celsius"/)
  await expect.poll(() => refusals.stdout).toMatch(/acme:pump-7 .*denied by/)

  const sparkplug = start(process.execPath, printed("tap 'spBv1.0/#'"), inRoot)
  await expect.poll(() => sparkplug.stdout).toMatch(/NDATA.*Tank\/Level/)
  const sick = [
    'acme:display topic-typo',
    'acme:pump-7 refused-topic',
    'globex:door-2 reconnect-loop',
    'globex:meter-3 shared-id',
    'valve-4 failing-login',
  ]
  const findings = async () =>
    (await (await fetch(`${page}api/findings`)).json()).findings
      .map(({ tenant, clientId, code }) => `${tenant ? `${tenant}:` : ''}${clientId} ${code}`)
      // Its guesses at a password reach the threshold much later.
      .filter((finding) => finding !== 'pump-7 failing-login')
      .sort()
  await expect.poll(findings, { timeout: 30_000, interval: 250 }).toEqual(sick)

  const [doctor, clients, explain, check] = await Promise.all([
    run(process.execPath, printed('doctor'), inRoot),
    run(process.execPath, printed('clients'), inRoot),
    run(process.execPath, printed('explain'), inRoot),
    runCommand(['check', '-c', config]),
  ])
  expect(doctor).toMatchObject({ status: 1, stdout: expect.stringContaining('shared-id  globex:meter-3') })
  expect(clients.stdout).toMatch(/boiler-1.*acme|acme.*boiler-1/)
  expect(explain.stdout).toContain('no-firmware-writes')
  expect(check).toMatchObject({ status: 0, stdout: expect.stringContaining('0 warnings') })
  const [, clientId, username, password] = /-i (\S+) -u (\S+) -P (\S+)/.exec(demo.stdout)
  const login = (id) => connectAsync(mqtt, { clientId: id, username, password, reconnectPeriod: 0 })
  await (await login(clientId)).endAsync()
  await expect(login('pump-1')).rejects.toThrow('Not authorized')
  expect((await run(process.execPath, printed('kick'), inRoot)).status).toBe(0)

  demo.child.kill('SIGINT')
  expect(await demo.exited).toBe(0)
  expect(demo.stderr).toBe(`Port ${taken} is taken, so the demo picks a free one.\n`)
  expect(existsSync(config)).toBe(false)
  expect(await accepts(Number(new URL(page).port))).toBe(false)
}, 60_000)
