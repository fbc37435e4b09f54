// Real database servers, on loopback. This file imports no test runner, so that the benchmark can use it too.
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chownSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import mysql from 'mysql2/promise'
import pg from 'pg'

export const DATABASE_PASSWORD = 'db-s3cret'
const host = '127.0.0.1'

/** Neither server runs as root. */
function unprivileged() {
  if (process.getuid?.() !== 0) return {}
  const [uid, gid] = ['-u', '-g'].map((flag) => Number(execFileSync('id', [flag, 'nobody'], { encoding: 'utf8' })))
  return { uid, gid }
}

const KINDS = {
  postgres: {
    programs: ['initdb', 'postgres'],
    install: () => [
      '-D',
      'data',
      '-U',
      'admin',
      '--auth-local=trust',
      '--auth-host=scram-sha-256',
      '-E',
      'UTF8',
      '--no-locale',
      '--no-sync',
    ],
    serve: (folder, port, tls) => [
      ...['-D', 'data', '-h', host, '-p', `${port}`, '-k', folder, '-F'],
      ...(tls ? ['--ssl=on', `--ssl_cert_file=${folder}/cert`, `--ssl_key_file=${folder}/key`] : []),
    ],
    socket: (folder, port) => join(folder, `.s.PGSQL.${port}`),
    stopSignal: 'SIGQUIT',
    setUp: [`CREATE USER mproxy PASSWORD '${DATABASE_PASSWORD}' IN ROLE pg_read_all_data`, 'CREATE DATABASE iot'],
    async connect(folder, port, database = 'postgres') {
      const client = new pg.Client({ host: folder, port, user: 'admin', database }).on('error', () => {})
      await client.connect()
      return { query: async (text) => (await client.query(text)).rows, end: () => client.end() }
    },
    sessions: "SELECT pid AS id FROM pg_stat_activity WHERE usename = 'mproxy'",
  },
  mysql: {
    programs: ['mariadb-install-db', 'mariadbd'],
    install: (folder) => [
      '--no-defaults',
      `--datadir=${folder}/data`,
      '--auth-root-authentication-method=normal',
      '--skip-test-db',
      '--innodb-log-file-size=4M',
    ],
    serve: (folder, port, tls) => [
      ...[
        '--no-defaults',
        `--datadir=${folder}/data`,
        `--bind-address=${host}`,
        `--port=${port}`,
        `--socket=${folder}/socket`,
      ],
      ...['--innodb-log-file-size=4M', '--character-set-server=utf8mb4'],
      ...(tls ? [`--ssl-cert=${folder}/cert`, `--ssl-key=${folder}/key`] : []),
    ],
    socket: (folder) => join(folder, 'socket'),
    stopSignal: 'SIGKILL',
    setUp: ['CREATE DATABASE iot', `GRANT SELECT ON iot.* TO mproxy IDENTIFIED BY '${DATABASE_PASSWORD}'`],
    async connect(folder, _, database = undefined) {
      const socketPath = join(folder, 'socket')
      const client = await mysql.createConnection({ socketPath, user: 'root', database, multipleStatements: true })
      client.on('error', () => {})
      return { query: async (text) => (await client.query(text))[0], end: () => client.end() }
    },
    sessions: "SELECT id FROM information_schema.processlist WHERE user = 'mproxy'",
  },
}

export const programsOf = (kind) => KINDS[kind].programs

/** A `postgres` or `mysql` server with the database `iot`, which the user `mproxy` may read. `tls` is `{ cert, key }`. */
export async function startDatabase(kind, { port, findProgram, tls = undefined }) {
  const { programs, install, serve, socket, stopSignal, setUp, connect, sessions } = KINDS[kind]
  const folder = mkdtempSync(join(tmpdir(), 'mproxy-db-'))
  const owner = unprivileged()
  const files = Object.entries(tls ?? {})
  for (const [name, text] of files) writeFileSync(join(folder, name), text, { mode: 0o600 })
  if (owner.uid)
    for (const name of ['', ...files.map(([name]) => name)]) chownSync(join(folder, name), owner.uid, owner.gid)
  const options = { cwd: folder, ...owner }
  const [installer, server] = programs.map(findProgram)
  execFileSync(installer, install(folder), { ...options, stdio: 'pipe' })

  let running: { child; exited } | undefined
  const kill = () => running?.child.kill(stopSignal)
  process.on('exit', kill)
  async function start() {
    const child = spawn(server, serve(folder, port, tls), { ...options, stdio: ['ignore', 'ignore', 'pipe'] })
    running = { child, exited: once(child, 'exit') }
    let log = ''
    child.stderr.on('data', (text) => {
      log = (log + text).slice(-2000)
    })
    for (; child.exitCode === null; await sleep(30)) {
      const session = await connect(folder, port).catch(() => undefined)
      if (session) return session.end()
    }
    throw new Error(`${server} did not start:\n${log}`)
  }
  async function stop() {
    kill()
    await running?.exited
    running = undefined
  }
  async function run(text, database) {
    const session = await connect(folder, port, database)
    return session.query(text).finally(session.end)
  }

  await start()
  for (const text of setUp) await run(text, undefined)
  return {
    port,
    folder,
    socket: socket(folder, port),
    url: `${kind}://mproxy:${DATABASE_PASSWORD}@${host}:${port}/iot`,
    start,
    stop,
    /** Runs SQL as the administrator. */
    sql: (text) => run(text, 'iot'),
    /** An administrator's session that stays open, to hold a lock. */
    session: () => connect(folder, port, 'iot'),
    /** The ids of the connections that mproxy has. */
    connections: async () => (await run(sessions, 'iot')).map(({ id }) => id),
    async remove() {
      await stop()
      process.off('exit', kill)
      rmSync(folder, { recursive: true, force: true })
    },
  }
}
