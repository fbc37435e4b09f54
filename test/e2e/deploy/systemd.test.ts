import { join } from 'node:path'
import { expect, test } from 'vitest'
import { configSchema } from '../../../src/config/schema/index.ts'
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
