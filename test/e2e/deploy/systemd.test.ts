import { mkdirSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { configSchema } from '../../../src/config/schema/index.ts'
import { codeBlocks } from '../../support/docs.ts'
import { connectDevice } from '../../support/endpoint.ts'
import { folderWith, needs, run, runCommand, startCommand } from '../../support/programs.ts'
import { deployed, project, SECONDS_AFTER_DRAIN } from './files.ts'
import { localPlace } from './local.ts'

const unit = deployed('systemd/mproxy.service')
const values = (key) => [...unit.matchAll(new RegExp(`^${key}=(.*)`, 'gm'))].map(([, value]) => value)

needs('systemd-analyze')('systemd finds nothing wrong in the unit, and rates it well confined', async () => {
  // It checks that each program exists, and mproxy is not installed here.
  const installed = unit.replaceAll(/^(Exec\w+)=mproxy/gm, `$1=${process.execPath}`)
  const file = join(folderWith({ 'mproxy.service': installed }), 'mproxy.service')
  const verified = await run('systemd-analyze', ['verify', file])
  // It only warns of an unknown key. Other warnings are about this machine's units.
  expect(verified.stderr).not.toContain('mproxy')
  expect(verified.status).toBe(0)
  const rated = await run('systemd-analyze', ['security', '--offline=true', '--threshold=20', file])
  expect(rated.status, rated.stdout).toBe(0)
})

test('the unit’s commands start and reload a proxy, and its timeout fits the default drain', async () => {
  const { root, map } = await localPlace()
  const configure = (more) =>
    project(join(root, 'etc/mproxy'), {
      'mproxy.yaml': `listeners: [{ url: "mqtt://127.0.0.1:0" }]\nbroker: { url: embedded }\n${more}`,
    })
  const argsOf = (line) => line.split(' ').slice(1).map(map)
  configure('')
  const running = startCommand(argsOf(values('ExecStart')[0]), { cwd: map(values('WorkingDirectory')[0]) })
  await expect.poll(() => running.stdout).toContain('"ready"')
  const [check, signal] = values('ExecReload')
  expect(await runCommand(argsOf(check))).toMatchObject({ status: 0 })
  await run('sh', ['-c', signal], { env: { MAINPID: String(running.child.pid) } })
  await expect.poll(() => running.stdout).toContain('"reloaded"')
  configure('limts: {}\n')
  expect(await runCommand(argsOf(check))).toMatchObject({ status: 2 })

  const drain = configSchema.parse({}).shutdown.drain / 1000
  expect(Number(values('TimeoutStopSec')[0])).toBeGreaterThanOrEqual(drain + SECONDS_AFTER_DRAIN)
})

test('the folders that the unit leaves writable take the bans, audit and traffic files of the docs’ config', async () => {
  const { ports, map } = await localPlace()
  const [state, logs] = [`/var/lib/${values('StateDirectory')[0]}`, `/var/log/${values('LogsDirectory')[0]}`].map(map)
  for (const folder of [state, logs]) mkdirSync(folder, { recursive: true })
  const { code } = codeBlocks('docs/reference/deploy.md').find(({ info }) => info === 'systemd')
  const rest =
    'listeners: [{ url: "mqtt://127.0.0.1:1883" }]\nbroker: { url: embedded }\nadmin: { url: "http://127.0.0.1:9183" }\n'
  const cwd = map(values('WorkingDirectory')[0])
  project(cwd, { 'mproxy.yaml': map(rest + code) })
  const running = startCommand(values('ExecStart')[0].split(' ').slice(1).map(map), { cwd })
  await expect.poll(() => running.stdout + running.stderr).toContain('"ready"')
  const device = await connectDevice(`mqtt://127.0.0.1:${ports[1883]}`, { id: 'loud' })
  await device.publish('a', 'b', { qos: 1 })
  expect(await runCommand(['ban', '--client-id', 'loud'], { cwd })).toMatchObject({ status: 0 })
  running.child.kill('SIGTERM')
  expect(await running.exited).toBe(0)
  expect(readFileSync(join(state, 'bans.jsonl'), 'utf8')).toContain('loud')
  expect(readFileSync(join(logs, 'audit.jsonl'), 'utf8')).toContain('loud')
  expect(readdirSync(join(state, 'traffic'))).not.toEqual([])
})
