import { join } from 'node:path'
import { expect, onTestFinished } from 'vitest'
import { createProxy } from '../../src/index.ts'
import { connectDevice, scriptedBroker } from './endpoint.ts'
import { folderWith, startCommand } from './programs.ts'

const QUIET_ON_LOOPBACK = { listeners: [{ url: 'mqtt://127.0.0.1:0' }], log: { level: 'silent' } }

/** A silent proxy in this process, closed after the test. It has the embedded broker unless `options` names another. */
export async function testProxy(options = {}) {
  const proxy = await createProxy({ ...QUIET_ON_LOOPBACK, ...options })
  onTestFinished(() => proxy.close())
  return proxy
}

/** A device that is connected through `hooks` to a scripted broker. `broker` is that broker's end, with the CONNECT taken. */
export async function connectThrough(hooks = [], { config, answers, ...connect } = {}) {
  const scripted = await scriptedBroker(answers)
  const proxy = await testProxy({ broker: { url: scripted.url }, hooks: [hooks].flat(), ...config })
  const device = await connectDevice(proxy, connect)
  if (device.connack.code !== 0) return { proxy, device, scripted }
  const broker = await scripted.next()
  broker.connect = await broker.next()
  return { proxy, device, broker, scripted }
}

/**
 * The built command, running in a folder with `config` as its mproxy.yaml (text, or an object that gets a listener and an
 * admin server) and with `files`. `lines()` gives its log so far.
 */
export async function runningCommand(config, files = {}, options = {}) {
  const usual = {
    listeners: QUIET_ON_LOOPBACK.listeners,
    broker: { url: 'embedded' },
    admin: { url: 'http://127.0.0.1:0' },
  }
  const text = typeof config === 'string' ? config : JSON.stringify({ ...usual, ...config })
  const folder = folderWith({ ...files, 'mproxy.yaml': text })
  const running = startCommand([], { cwd: folder, ...options })
  const lines = (msg) =>
    running.stdout
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line))
      .filter((line) => msg === undefined || line.msg === msg)
  await expect.poll(() => lines('ready').length > 0 || running.child.exitCode !== null, { timeout: 30_000 }).toBe(true)
  if (running.child.exitCode !== null) throw new Error(`mproxy did not start:\n${running.stderr}`)
  const [admin] = lines('admin listening')
  return Object.assign(running, {
    folder,
    file: join(folder, 'mproxy.yaml'),
    lines,
    listeners: lines('listening'),
    admin,
  })
}

/** The value of a series such as `mproxy_denied_total{action="publish",by="acl"}`; undefined where it is absent. */
export async function metric({ admin }, series) {
  const text = await (await fetch(`${admin.url}/metrics`)).text()
  const line = text.split('\n').find((candidate) => candidate.startsWith(`${series} `))
  return line && Number(line.slice(series.length))
}
