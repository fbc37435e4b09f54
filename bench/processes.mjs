// The programs under measurement, each in a process of its own on loopback, and what Linux says that they have used.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import http from 'node:http'
import net from 'node:net'
import { tmpdir, userInfo } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { stringify } from 'yaml'

export const WORKING_TREE = fileURLToPath(new URL('..', import.meta.url))
const commandOf = (tree) => join(tree, 'dist/cmd/mproxy.js')
const AGE = new URL('./age.mjs', import.meta.url).href
const running = new Set()
process.on('exit', () => {
  for (const stop of running) stop()
})
process.on('SIGINT', () => process.exit(130)).on('SIGTERM', () => process.exit(143))

export async function freePort() {
  const server = net.createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address()
  await once(server.close(), 'close')
  return port
}

async function accepts(port) {
  const socket = net.connect(port, '127.0.0.1')
  const opened = await once(socket, 'connect').then(Boolean, () => false)
  socket.destroy()
  return opened
}

async function launch(program, args, files, port) {
  const cwd = mkdtempSync(join(tmpdir(), 'mproxy-bench-'))
  for (const [name, text] of Object.entries(files)) writeFileSync(join(cwd, name), text)
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` }
  const child = spawn(program, args, { cwd, env, stdio: ['ignore', 'inherit', 'inherit'] })
  const stop = () => {
    running.delete(stop)
    child.kill('SIGKILL')
    rmSync(cwd, { recursive: true, force: true })
  }
  running.add(stop)
  child.on('exit', (code, signal) => {
    // Its own stderr is ours, so its last words stand just above.
    if (running.has(stop)) console.error(`${[program, ...args].join(' ')} ended by itself, with ${signal ?? code}`)
  })
  await once(child, 'spawn').catch(() => {
    throw new Error(`cannot run ${program}; on Debian: apt-get install ${program}`)
  })
  for (const deadline = Date.now() + 30_000; !(await accepts(port)); await sleep(50)) {
    if (child.exitCode !== null || Date.now() > deadline) throw new Error(`${program} did not start`)
  }
  const proc = `/proc/${child.pid}`
  const onCpu = (task) => Number.parseInt(readFileSync(`${proc}/task/${task}/schedstat`, 'utf8'), 10) / 1000
  const statusKiB = (name) => Number(new RegExp(`${name}:\\s+(\\d+)`).exec(readFileSync(`${proc}/status`, 'utf8'))[1])
  return {
    port,
    folder: cwd,
    stop,
    signal: (name) => child.kill(name),
    /** User and system time, of all its threads. */
    cpuMicros: () => readdirSync(`${proc}/task`).reduce((sum, task) => sum + onCpu(task), 0),
    residentKiB: () => statusKiB('VmRSS'),
    peakKiB: () => statusKiB('VmHWM'),
  }
}

/** `tls` is a certificate and its key, which it then terminates. */
export async function startHaproxy(brokerPort, { tls } = {}) {
  const port = await freePort()
  const config = `global
  nbthread 1
  maxconn 6000
defaults
  mode tcp
  timeout connect 10s
  timeout client 1h
  timeout server 1h
listen relay
  bind 127.0.0.1:${port} ${tls ? 'ssl crt both.pem' : ''}
  server broker 127.0.0.1:${brokerPort}
`
  const files = { 'haproxy.cfg': config, 'both.pem': tls ? tls.cert + tls.key : '' }
  return launch('haproxy', ['-q', '-db', '-f', 'haproxy.cfg'], files, port)
}

const hookSource = (modifier) => `import { defineHook, type Message } from 'mproxy'
export default defineHook({ authPublish: ${modifier} (_client, message: Message) => message.topic !== 'forbidden' })
`

/** Reads a tap until its proxy is gone. */
export async function watch(url) {
  const [response] = await once(
    http.get(url).on('error', () => {}),
    'response',
  )
  if (response.statusCode !== 200) throw new Error(`the tap was refused with ${response.statusCode}`)
  response.on('error', () => {}).resume()
}

/** Runs the command of a built tree, in a folder with these files. */
export const launchMproxy = (files, port, { tree = WORKING_TREE, nodeFlags = [] } = {}) =>
  launch(process.execPath, [...nodeFlags, commandOf(tree)], files, port)

/** With the ACL checked both ways, a TypeScript hook that reads each publish's topic, and metrics that have been scraped. */
export async function startMproxy(brokerPort, options = {}) {
  const { rules = 10, tenants, asyncHook, tls, websocket, tap, history, fresh, tree } = options
  const [port, adminPort] = [await freePort(), await freePort()]
  const others = Array.from({ length: rules - 1 }, (_, index) => ({
    [index % 2 ? 'allow' : 'deny']: 'all',
    topics: [index % 3 ? `devices/other-${index}/#` : `sites/${index}/+/state`],
  }))
  const config = {
    listeners: [
      {
        url: `${websocket ? 'ws' : tls ? 'mqtts' : 'mqtt'}://127.0.0.1:${port}`,
        tls: tls && { cert: 'tls.crt', key: 'tls.key' },
      },
    ],
    broker: { url: `mqtt://127.0.0.1:${brokerPort}` },
    admin: { url: `http://127.0.0.1:${adminPort}` },
    log: { level: 'error' },
    hooks: ['./hook.ts'],
    acl: { rules: [...others, { allow: 'all', topics: ['devices/${clientId}/#'] }] },
    history,
    tenants: tenants ? { from: '${username}' } : undefined,
  }
  const files = {
    'mproxy.yaml': stringify(config),
    'hook.ts': hookSource(asyncHook ? 'async' : ''),
    'tls.crt': tls?.cert ?? '',
    'tls.key': tls?.key ?? '',
  }
  const proxy = await launchMproxy(files, port, { tree, nodeFlags: fresh ? [] : ['--import', AGE] })
  await (await fetch(`http://127.0.0.1:${adminPort}/metrics`)).text()
  if (tap) await watch(`http://127.0.0.1:${adminPort}/api/tap?topic=${encodeURIComponent(tap)}`)
  if (!fresh) proxy.signal('SIGUSR2')
  return proxy
}

export async function startMosquitto() {
  const port = await freePort()
  const settings = [
    `user ${userInfo().username}`,
    `listener ${port} 127.0.0.1`,
    'allow_anonymous true',
    'set_tcp_nodelay true',
    'log_dest none',
  ]
  return launch('mosquitto', ['-c', 'mosquitto.conf'], { 'mosquitto.conf': `${settings.join('\n')}\n` }, port)
}
