// Logins from PostgreSQL against those from a password file, and the event loop while bcrypt logins arrive. Exits with 1
// if a case misses its requirement. After `npm run build`: node bench/identity.mjs [--quick] [sql|bcrypt]...
import { createHash } from 'node:crypto'
import { once } from 'node:events'
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import net from 'node:net'
import { delimiter, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { createJiti } from 'jiti'
import { stringify } from 'yaml'
import { hashPassword } from '../dist/src/policy/auth/password-hash.js'
import { freePort, launchMproxy, startMosquitto } from './processes.mjs'
import { frames, median } from './support.mjs'

const { startDatabase } = await createJiti(import.meta.url).import('../test/support/databases.ts')

const quick = process.argv.includes('--quick')
const PASSWORD = 'secret'
const USERS = 1000
const AT_ONCE = 32
const [ROUNDS, ROUND_MS] = quick ? [3, 700] : [9, 2000]
const REQUIRED_SHARE = 0.5
const LONGEST_STALL = 50

// Loaded into the proxy. Each SIGUSR2 writes the event loop's longest delay since the one before.
const STALL_METER = `import { writeFileSync } from 'node:fs'
import { monitorEventLoopDelay } from 'node:perf_hooks'
const delays = monitorEventLoopDelay({ resolution: 1 })
delays.enable()
process.on('SIGUSR2', () => {
  writeFileSync('stall', String(delays.max / 1e6))
  delays.reset()
})`

const names = Array.from({ length: USERS }, (_, index) => `device-${index}`)
const passwordFile = (hash) => names.map((name) => `${name}:${hash}\n`).join('')

function findProgram(name) {
  const debian = '/usr/lib/postgresql'
  const versions = existsSync(debian) ? readdirSync(debian).map((version) => join(debian, version, 'bin')) : []
  const found = [...process.env.PATH.split(delimiter), ...versions].map((folder) => join(folder, name)).find(existsSync)
  if (!found) throw new Error(`cannot run ${name}; on Debian: apt-get install postgresql`)
  return found
}

async function startProxy(broker, auth, passwd = '', nodeFlags = []) {
  const port = await freePort()
  const config = {
    listeners: [{ url: `mqtt://127.0.0.1:${port}` }],
    broker: { url: `mqtt://127.0.0.1:${broker.port}` },
    log: { level: 'error' },
    auth,
  }
  const files = { 'mproxy.yaml': stringify(config), 'meter.mjs': STALL_METER, passwd }
  return launchMproxy(files, port, { nodeFlags })
}

/** Gives the CONNACK's code, or undefined where there was none. */
async function logIn({ port }, name) {
  const socket = net.connect(port, '127.0.0.1')
  socket.write(frames.connect({ id: name, username: name, password: PASSWORD, keepAlive: 0 }))
  const closed = once(socket, 'close').then(() => [])
  const [connack] = await Promise.race([once(socket, 'data'), closed]).catch(() => [])
  socket.on('error', () => {}).end(frames.disconnect())
  return connack?.[3]
}

async function loginsPerSecond(proxy) {
  const began = performance.now()
  let next = 0
  async function keepLoggingIn() {
    while (performance.now() - began < ROUND_MS) {
      const code = await logIn(proxy, names[next++ % USERS])
      if (code !== 0) throw new Error(`a login was answered ${code}`)
    }
  }
  await Promise.all(Array.from({ length: AT_ONCE }, keepLoggingIn))
  return (next * 1000) / (performance.now() - began)
}

async function sql(broker) {
  const db = await startDatabase('postgres', { port: await freePort(), findProgram })
  try {
    const digest = createHash('sha256').update(`${PASSWORD}salt`).digest('hex')
    await db.sql(`CREATE TABLE devices (name text PRIMARY KEY, password_hash text, salt text);
      INSERT INTO devices VALUES ${names.map((name) => `('${name}', '${digest}', 'salt')`)}; ANALYZE`)
    const user = 'SELECT password_hash, salt FROM devices WHERE name = ${username}'
    const proxies = [
      await startProxy(broker, { passwordFile: 'passwd' }, passwordFile(await hashPassword(Buffer.from(PASSWORD)))),
      await startProxy(broker, { sql: { url: db.url, user, hash: { algorithm: 'sha256', salt: 'suffix' } } }),
    ]
    // The two take turns, so that a change in the machine's speed hits both alike. The first turn warms them up.
    const turns = []
    while (turns.length <= ROUNDS) turns.push([await loginsPerSecond(proxies[0]), await loginsPerSecond(proxies[1])])
    turns.shift()
    for (const proxy of proxies) proxy.stop()
    const [fromFile, fromSql] = [0, 1].map((side) => Math.round(median(turns.map((turn) => turn[side]))))
    const share = median(turns.map(([file, database]) => database / file))
    const text = `${fromSql} logins/s from PostgreSQL, ${fromFile} from a password file: ${share.toFixed(2)} times`
    return { passed: share >= REQUIRED_SHARE, text }
  } finally {
    await db.remove()
  }
}

async function bcrypt(broker) {
  const passwd = passwordFile(await hashPassword(Buffer.from(PASSWORD), 'bcrypt'))
  const proxy = await startProxy(broker, { passwordFile: 'passwd' }, passwd, ['--import', './meter.mjs'])
  async function longestStall() {
    proxy.signal('SIGUSR2')
    await sleep(300)
    return Number(readFileSync(join(proxy.folder, 'stall'), 'utf8'))
  }
  await longestStall()
  // They arrive within a second.
  const codes = await Promise.all(names.map((name, index) => sleep(index).then(() => logIn(proxy, name))))
  const stall = await longestStall()
  proxy.stop()
  const count = (wanted) => codes.filter((code) => code === wanted).length
  const text = `longest stall ${stall.toFixed(1)} ms; of ${USERS} logins, ${count(0)} admitted and ${count(3)} told "not now"`
  return { passed: stall <= LONGEST_STALL && count(0) > 0, text }
}

const CASES = { sql, bcrypt }
const asked = process.argv.slice(2).filter((word) => word !== '--quick')
const unknown = asked.find((name) => !Object.hasOwn(CASES, name))
if (unknown) throw new Error(`there is no case ${unknown}; use ${Object.keys(CASES).join(' or ')}`)
const broker = await startMosquitto()
let failed = false
for (const name of asked.length > 0 ? asked : Object.keys(CASES)) {
  const { passed, text } = await CASES[name](broker)
  console.log(`${passed ? 'ok  ' : 'MISS'} ${name}: ${text}`)
  failed ||= !passed
}
process.exit(failed ? 1 : 0)
