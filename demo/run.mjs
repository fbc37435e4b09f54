// `npm run demo`: the real proxy on loopback, with two tenants and simulated devices. See docs/reference/web.md.
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { copyFileSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join, relative } from 'node:path'
import { fileURLToPath } from 'node:url'
import { Command, InvalidArgumentError } from 'commander'
import { ConfigError } from '../dist/src/index.js'
import { hashPassword } from '../dist/src/policy/auth/password-hash.js'
import { startProxy } from '../dist/src/proxy.js'
import { startFleet, USERNAMES } from './devices.mjs'

const beside = (name) => fileURLToPath(new URL(name, import.meta.url))

function parsePort(text) {
  if (/^\d+$/.test(text) && Number(text) <= 65_535) return Number(text)
  throw new InvalidArgumentError('Expected a port, or 0 for any free one.')
}

/** `port` if it is free, and else 0, for the system to pick one. */
async function usable(port) {
  const server = createServer()
  try {
    await once(server.listen(port, '127.0.0.1'), 'listening')
    await once(server.close(), 'close')
    return port
  } catch ({ code }) {
    console.error(
      `Port ${port} ${code === 'EADDRINUSE' ? 'is taken' : `cannot be used (${code})`}, so the demo picks a free one.`,
    )
    return 0
  }
}

/** Writes the config and its files, and returns its path. It is a copy, so that it can be played with. */
async function writeConfig(folder, { port, adminPort }, password) {
  const ports = { 1883: await usable(port), 9183: await usable(adminPort) }
  const config = readFileSync(beside('mproxy.yaml'), 'utf8').replace(/(?<=127\.0\.0\.1:)\d+/g, (usual) => ports[usual])
  const hash = await hashPassword(Buffer.from(password))
  writeFileSync(join(folder, 'mproxy.yaml'), config)
  writeFileSync(join(folder, 'passwd'), USERNAMES.map((name) => `${name}:${hash}\n`).join(''), { mode: 0o600 })
  for (const name of ['telemetry.schema.json', 'own-id.mjs']) copyFileSync(beside(name), join(folder, name))
  return join(folder, 'mproxy.yaml')
}

function greeting({ admin, listeners }, file, password) {
  const quoted = (path) => (/^[\w./-]+$/.test(path) ? path : JSON.stringify(path))
  const mproxy = `node ${quoted(relative(process.env.INIT_CWD ?? '.', beside('../dist/cmd/mproxy.js')))}`
  const { port } = new URL(listeners[0].url)
  return `
mproxy is running with two tenants, acme and globex. Most devices are healthy.
Five are not, and after a few seconds the doctor says what is wrong with each.

  The page   ${admin.url}/
  MQTT       ${listeners[0].url}
  The policy ${file} (edit it, and it applies at once)

Try, in another terminal:

  ${mproxy} doctor --admin ${admin.url}
  ${mproxy} clients --admin ${admin.url}
  ${mproxy} tap --denied --admin ${admin.url}
  ${mproxy} tap 'devices/+/telemetry' --tenant globex --admin ${admin.url}
  ${mproxy} tap 'spBv1.0/#' --since 1m --admin ${admin.url}
  ${mproxy} explain publish firmware/pump/latest --username pump-7@acme --client-id pump-7 -c ${quoted(file)}
  ${mproxy} kick pump-7 --tenant acme --admin ${admin.url}
  mosquitto_sub -h 127.0.0.1 -p ${port} -i dashboard.cli -u dashboard@acme -P ${password} -t 'devices/+/telemetry' -v

Ctrl-C stops it.`
}

/** Resolves at a signal, or once the parent is gone: npm's shell dies of a SIGTERM without handing it on. */
function askedToStop() {
  const parent = process.ppid
  return new Promise((resolve) => {
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, resolve)
    setInterval(() => process.ppid !== parent && resolve(), 200).unref()
  })
}

const options = new Command('npm run demo --')
  .option('--port <port>', 'the port for MQTT; 0 picks a free one', parsePort, 1883)
  .option('--admin-port <port>', 'the port of the page', parsePort, 9183)
  .parse()
  .opts()

const stopping = askedToStop()
const folder = mkdtempSync(join(tmpdir(), 'mproxy-demo-'))
try {
  const password = randomBytes(6).toString('hex')
  const file = await writeConfig(folder, options, password)
  // Without the environment, whose MPROXY_… variables could name other listeners or a real broker.
  const proxy = await startProxy({ file, env: {} })
  const fleet = startFleet(proxy.listeners[0].url, password)
  console.log(greeting(proxy, file, password))
  await stopping
  fleet.stop()
  await proxy.close()
  console.log('\nThe demo has stopped.')
} catch (error) {
  if (!(error instanceof ConfigError)) throw error
  console.error(error.message)
  process.exitCode = 2
} finally {
  rmSync(folder, { recursive: true, force: true })
}
