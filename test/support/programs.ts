import { type ChildProcess, spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import net from 'node:net'
import { tmpdir } from 'node:os'
import { delimiter, dirname, join, relative } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, onTestFinished, test } from 'vitest'

export const ROOT = fileURLToPath(new URL('../..', import.meta.url))

const POSTGRES = '/usr/lib/postgresql'
const postgresFolders = () =>
  existsSync(POSTGRES) ? readdirSync(POSTGRES).map((version) => join(POSTGRES, version, 'bin')) : []

const apt = (name) => `apt-get install ${name}`
const HOW_TO_GET = {
  mosquitto: apt('mosquitto'),
  mosquitto_passwd: apt('mosquitto'),
  mosquitto_pub: apt('mosquitto-clients'),
  mosquitto_sub: apt('mosquitto-clients'),
  postgres: apt('postgresql'),
  initdb: apt('postgresql'),
  psql: apt('postgresql'),
  mariadbd: apt('mariadb-server'),
  'mariadb-install-db': apt('mariadb-server'),
  haproxy: apt('haproxy'),
  nginx: apt('nginx-light libnginx-mod-stream'),
  'nats-server': apt('nats-server'),
  chromium: apt('chromium'),
  tshark: apt('tshark'),
  activemq: apt('activemq libmqtt-client-java'),
  'nats-server-2.10': 'see docs/reference/brokers.md',
  'rabbitmq-server-4': 'see docs/reference/brokers.md',
  opa: 'micromamba install -c conda-forge opa',
  helm: 'micromamba install -c conda-forge kubernetes-helm',
  etcd: 'micromamba install -c conda-forge etcd',
  'kube-apiserver': 'micromamba install -c conda-forge kubernetes-server',
  'kube-controller-manager': 'micromamba install -c conda-forge kubernetes-server',
  buildah: apt('buildah'),
  debootstrap: apt('debootstrap'),
}

// Debian puts servers in sbin or a folder of their own, which an ordinary user's PATH lacks.
export function findProgram(name) {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin', '/usr/local/sbin']
  return [...folders, ...postgresFolders()].map((folder) => join(folder, name)).find((path) => existsSync(path))
}

/** `test`, for tests that need these programs. Where one is missing they are skipped, and under CI they fail. */
export function needs(...programs) {
  const absent = programs.filter((name) => !findProgram(name))
  if (absent.length === 0) return test
  const missing = absent.join(', ')
  const advice = [...new Set(absent.map((name) => HOW_TO_GET[name] ?? `put ${name} on the PATH`))].join('; ')
  const file = relative(ROOT, expect.getState().testPath ?? ROOT)
  if (!process.env.CI)
    process.stderr.write(`Skipping the tests in ${file} that need ${missing}. To run them: ${advice}\n`)
  return test.extend({
    installed: [
      async ({ skip }, _use) => {
        if (process.env.CI) throw new Error(`${missing} must be installed under CI`)
        skip(`${missing} is not installed`)
      },
      { auto: true },
    ],
  })
}

/** A folder with these files, removed after the test. */
export function folderWith(files = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'mproxy-test-'))
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }))
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true })
    writeFileSync(join(folder, name), content)
  }
  return folder
}

/** Starts a program that is killed after the test. `stdout` and `stderr` grow as it prints. */
export function start(program, args = [], options = {}) {
  const child: ChildProcess = spawn(findProgram(program) ?? program, args, options)
  const running = { child, stdout: '', stderr: '', exited: once(child, 'close').then(([status]) => status) }
  for (const stream of ['stdout', 'stderr']) {
    child[stream]?.setEncoding('utf8').on('data', (text) => {
      running[stream] += text
    })
  }
  onTestFinished(async () => {
    child.kill('SIGKILL')
    await running.exited
  })
  return running
}

/** Runs a program to its end. */
export async function run(program, args = [], { input = '', ...options } = {}) {
  const running = start(program, args, options)
  running.child.stdin.on('error', () => {}).end(input)
  const status = await running.exited
  return { status, stdout: running.stdout, stderr: running.stderr }
}

const COMMAND = join(ROOT, 'dist/cmd/mproxy.js')
export const startCommand = (args, options) => start(process.execPath, [COMMAND, ...args], options)
export const runCommand = (args, options) => run(process.execPath, [COMMAND, ...args], options)

/** For programs that cannot be told to let the system pick a port. */
export async function freePort() {
  const server = net.createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address()
  await once(server.close(), 'close')
  return port
}

export function accepts(port) {
  return new Promise((resolve) => {
    const socket = net.connect(port, '127.0.0.1')
    socket.on('error', () => resolve(false))
    socket.on('connect', () => {
      socket.destroy()
      resolve(true)
    })
  })
}

export const portOpens = (port, timeout = 15_000) => expect.poll(() => accepts(port), { timeout }).toBe(true)
