import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, expect } from 'vitest'
import { accepts, freePort, portOpens } from './programs.ts'

// The script of that name in sbin switches to the system's rabbitmq user and data.
const SERVER = '/usr/lib/rabbitmq/bin/rabbitmq-server'

async function startRabbitmq(cleanUps) {
  const [port, mapperPort, distributionPort] = [await freePort(), await freePort(), await freePort()]
  const folder = mkdtempSync(join(tmpdir(), 'mproxy-rabbitmq-'))
  cleanUps.push(() => rmSync(folder, { recursive: true, force: true }))
  const file = (name, text) => {
    writeFileSync(join(folder, name), text)
    return join(folder, name)
  }
  const env = {
    PATH: process.env.PATH,
    LANG: 'C.UTF-8',
    HOME: folder,
    ERL_EPMD_ADDRESS: '127.0.0.1',
    ERL_EPMD_PORT: String(mapperPort),
    ERL_AFLAGS: '-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}',
    RABBITMQ_NODENAME: 'test@localhost',
    RABBITMQ_DIST_PORT: String(distributionPort),
    RABBITMQ_CONF_ENV_FILE: file('rabbitmq-env.conf', ''),
    RABBITMQ_CONFIG_FILE: file('rabbitmq.conf', `listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:${port}\n`),
    RABBITMQ_ENABLED_PLUGINS_FILE: file('plugins', '[rabbitmq_mqtt].\n'),
    RABBITMQ_MNESIA_BASE: join(folder, 'data'),
    RABBITMQ_LOG_BASE: join(folder, 'log'),
  }

  // The script runs Erlang as its child, so each program gets a process group, which ends together.
  function startGroup(program, args, stderr) {
    const child = spawn(program, args, { cwd: folder, env, detached: true, stdio: ['ignore', 'ignore', stderr] })
    const exited = once(child, 'exit')
    cleanUps.push(() => child.exitCode === null && process.kill(-child.pid, 'SIGKILL') && exited)
    return child
  }
  startGroup('epmd', ['-address', '127.0.0.1', '-port', String(mapperPort)], 'ignore')
  await portOpens(mapperPort)
  const server = startGroup(SERVER, [], 'inherit')
  await expect.poll(() => server.exitCode !== null || accepts(port), { timeout: 180_000, interval: 250 }).toBe(true)
  if (server.exitCode !== null) throw new Error(`RabbitMQ ended with status ${server.exitCode}`)
  return { port, url: `mqtt://127.0.0.1:${port}` }
}

/**
 * Returns what starts a RabbitMQ with its MQTT plugin, on loopback, with the user guest:guest. That takes long, so the
 * tests of a file share one.
 */
export function sharedRabbitmq() {
  const cleanUps = []
  let started: Promise<{ port: number; url: string }> | undefined
  afterAll(async () => {
    for (const cleanUp of cleanUps.reverse()) await cleanUp()
  })
  return () => {
    started ??= startRabbitmq(cleanUps)
    return started
  }
}
