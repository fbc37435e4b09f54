// The inputs of stalls.mjs. Each gives the proxy's `config` and `files`, the bystander's `login`, and `run`, which gets the
// proxy, sends the input at least once, and goes on while `more()`. `files` may be a function of the config so far.
import { pbkdf2Sync, randomBytes } from 'node:crypto'
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import net from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { watch } from './processes.mjs'
import { reloadCases } from './stalls-reload.mjs'
import { frames } from './support.mjs'

const version = 5
const LOGIN = { username: 'probe', password: 'secret' }
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index))

/** `ask` sends bytes, and resolves to the next packet, or to undefined once the proxy has closed the connection. */
function open(port) {
  const socket = net.connect({ port, host: '127.0.0.1', noDelay: true }).on('error', () => {})
  let answer = () => {}
  socket
    .on(
      'data',
      frames.splitter((packet) => answer(packet)),
    )
    .on('close', () => answer(undefined))
  const ask = (bytes) =>
    new Promise((resolve) => {
      answer = resolve
      if (socket.destroyed) resolve(undefined)
      else socket.write(bytes)
    })
  return { socket, ask }
}

async function connected(port, options) {
  const client = open(port)
  const connack = await client.ask(frames.connect({ id: 'sender', keepAlive: 0, ...options }))
  if (connack?.[3] !== 0) throw new Error('the sender was refused')
  return client
}

/** Sends a packet and waits for its answer, again and again. A sender that is thrown out comes back. */
const repeating =
  (packet, check = () => {}) =>
  async ({ port, more }) => {
    let client
    do {
      client ??= await connected(port, { version })
      const answer = await client.ask(packet)
      check(answer)
      if (!answer) client = undefined
    } while (more())
    client?.socket.destroy()
  }

/** Sends a packet as fast as the proxy takes it, and discards the answers. */
const flooding =
  (packet) =>
  async ({ port, more }) => {
    const batch = Buffer.concat(Array(Math.ceil(2 ** 18 / packet.length)).fill(packet))
    do {
      const { socket } = await connected(port)
      socket.removeAllListeners('data').resume()
      do {
        if (socket.writableNeedDrain) await sleep(1)
        else if (socket.write(batch)) await new Promise(setImmediate)
      } while (more() && !socket.destroyed)
      socket.destroy()
    } while (more())
  }

/** `codes` are those that the PUBACK may have, so that an input cannot pass by never reaching the schema. */
function withSchema(schema, payload, codes) {
  const check = (puback) => {
    const code = puback && (puback[4] ?? 0)
    if (!codes.includes(code)) throw new Error(`the payload was answered with ${code}`)
  }
  return {
    config: { schemas: [{ topic: 'data', schema: 'schema.json' }] },
    files: { 'schema.json': JSON.stringify(schema) },
    run: repeating(frames.publish('data', payload, { version, qos: 1 }), check),
  }
}
const ACCEPTED = [0, 0x10]
const REFUSED = [0x99]
const EITHER = [...ACCEPTED, ...REFUSED]

async function reloads(admin) {
  const metrics = await (await fetch(`${admin}/metrics`)).text()
  const count = (result) => Number(new RegExp(`reloads_total\\{result="${result}"\\} (\\d+)`).exec(metrics)[1])
  if (count('failure') > 0) throw new Error('the reload failed')
  return count('success')
}

/** Makes a change three times, and waits for each reload. */
const reloading =
  (change) =>
  async ({ folder, admin }) => {
    for (let round = 0; round < 3; round++) {
      const before = await reloads(admin)
      change(folder, round)
      while ((await reloads(admin)) === before) await sleep(100)
    }
  }

function ofReloadCase({ write, change }) {
  function files(head) {
    const folder = mkdtempSync(join(tmpdir(), 'mproxy-bench-'))
    try {
      write(folder, head)
      return Object.fromEntries(readdirSync(folder).map((name) => [name, readFileSync(join(folder, name))]))
    } finally {
      rmSync(folder, { recursive: true })
    }
  }
  return { files, login: LOGIN, run: reloading(change) }
}

function passwordHash() {
  const salt = randomBytes(12)
  return `$7$101$${salt.toString('base64')}$${pbkdf2Sync(LOGIN.password, salt, 101, 64, 'sha512').toString('base64')}`
}

const branch = (kind) => ({ properties: { child: { $ref: '#' }, kind: { const: kind } } })
const wideSchema = (maximum) =>
  JSON.stringify({ properties: Object.fromEntries(times(500, (n) => [`field${n}`, { type: 'number', maximum }])) })

export const INPUTS = {
  idle: () => ({
    async run({ more }) {
      while (more()) await sleep(50)
    },
  }),
  'tap-connect': () => ({
    config: { auth: { passwordFile: 'passwords' } },
    files: { passwords: `probe:${passwordHash()}\n` },
    login: LOGIN,
    async run({ port, admin, more }) {
      await watch(`${admin}/api/tap`)
      const properties = [frames.property.user('note', 'eyJ-'.repeat(16_383))]
      do {
        const { socket, ask } = open(port)
        await ask(frames.connect({ version, id: 'sender', username: 'sender', password: 'wrong', properties }))
        socket.destroy()
        await sleep(100)
      } while (more())
    },
  }),
  subscribe() {
    const filters = Buffer.concat(times(65_535, (n) => frames.bytes(frames.str(`sites/${n}`), [0])))
    return {
      // Refused filters, or else the bystander would be waiting for the broker.
      config: { acl: { rules: [{ allow: 'all', topics: ['devices/#'] }] } },
      run: repeating(frames.frame(0x82, frames.u16(1), [0], filters)),
    }
  },
  'schema-recursion': () =>
    withSchema(
      { oneOf: [branch('a'), branch('b')] },
      `${'{"kind":"a","child":'.repeat(24)}{"kind":"a"}${'}'.repeat(24)}`,
      EITHER,
    ),
  'schema-objects': () => withSchema({ items: { type: 'object' } }, `[${'{},'.repeat(5_500_000)}{}]`, EITHER),
  'schema-keys': () =>
    withSchema({ items: { type: 'object' } }, `[${times(499_000, (n) => `{"k${n}":0.5}`)}]`, ACCEPTED),
  'schema-pattern': () => withSchema({ pattern: '^(a+)+$' }, `"${'a'.repeat(28)}!"`, REFUSED),
  'schema-unique': () => withSchema({ uniqueItems: true }, JSON.stringify(times(10_000, (id) => ({ id }))), ACCEPTED),
  'schema-readings': () =>
    withSchema(
      { items: { required: ['at'], properties: { at: { format: 'date-time' }, value: { type: 'number' } } } },
      JSON.stringify(times(150_000, (value) => ({ at: '2025-01-01T00:00:00Z', value }))),
      ACCEPTED,
    ),
  'a reload of a schema with 500 properties': () => ({
    config: { schemas: [{ topic: 'data', schema: 'schema.json' }] },
    files: { 'schema.json': wideSchema(100) },
    run: reloading((folder, round) => writeFileSync(join(folder, 'schema.json'), wideSchema(round))),
  }),
  ...Object.fromEntries(reloadCases.map((each) => [each.name, () => ofReloadCase(each)])),
  'flood-pings': () => ({ run: flooding(frames.pingreq) }),
  'flood-refused': () => ({
    config: { acl: { rules: [{ allow: 'all', topics: ['devices/#'] }] } },
    run: flooding(frames.publish('a', '', { qos: 1 })),
  }),
  'flood-async-hook': () => ({
    config: { hooks: ['./hook.mjs'] },
    files: { 'hook.mjs': 'export default { authPublish: async () => true }\n' },
    run: flooding(frames.publish('a')),
  }),
}
