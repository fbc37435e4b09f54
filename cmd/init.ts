import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { type Command, InvalidArgumentError } from 'commander'
import { ConfigError, formatProblem } from '../src/config/problem.ts'
import { printable } from '../src/runtime/text/printable.ts'
import { DEFAULT_CONFIG } from './config-option.ts'

const SCHEMA = 'mproxy.schema.json'
const HOOK_FILE = 'hooks/first.ts'

const HOOK = `import { defineHook, deny } from 'mproxy'

// An auth… hook passes by returning nothing, and refuses by returning deny(). Any hook may be async.
export default defineHook((_options, { log }) => ({
  authPublish(_client, message) {
    if (message.topic.startsWith('private/')) return deny('private/ is read-only')
  },
  onConnect(client) {
    log.info({ clientId: client.id, username: client.username }, 'welcome')
  },
}))
`

const config = (schema: string): string => `# yaml-language-server: $schema=${schema}
# Paths are relative to this file. \${env:NAME} and \${file:PATH} work in any string.
# "mproxy check" validates it.

listeners: # 0.0.0.0 in place of 127.0.0.1 admits other machines
  - url: mqtt://127.0.0.1:1883
  - url: ws://127.0.0.1:8080/mqtt

broker:
  url: embedded # for trying things out, without MQTT 5; yours may be at mqtt://127.0.0.1:1884

admin: # the page, probes and metrics
  url: http://127.0.0.1:9183

hooks:
  - ./${HOOK_FILE}

# Who may connect; without this, the broker decides. "mproxy passwd passwd USER" adds a user.
# auth:
#   passwordFile: passwd
#   clientId: ["\${username}", "\${username}:*"]

# Who may use which topics; without this, everything is allowed.
# acl:
#   rules:
#     - id: own-topics
#       allow: all
#       topics: ["devices/\${username}/#"]
#   tests:
#     - { username: ada, publish: devices/bob/x, expect: deny }
`

export function register(program: Command): void {
  program
    .command('init')
    .description(`write a commented ${DEFAULT_CONFIG} and a first hook; overwrites nothing`)
    .argument('[dir]', 'where to write them', '.')
    .option('--from <mosquitto.conf>', 'take over this Mosquitto’s listeners, TLS, passwords and ACL instead')
    .option(
      '--broker-port <port>',
      'with --from, the broker’s port on loopback (default: the first free from 1884)',
      port,
    )
    .action(init)
}

function port(text: string): number {
  if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= 65535) return Number(text)
  throw new InvalidArgumentError('Expected a port from 1 to 65535.')
}

/** The project's own copy where there is one, since that path also holds on a colleague's machine. */
function schemaFor(folder: string): string {
  const local = `./node_modules/mproxy/${SCHEMA}`
  if (existsSync(resolve(folder, local))) return local
  return pathToFileURL(join(dirname(createRequire(import.meta.url).resolve('mproxy/package.json')), SCHEMA)).href
}

async function init(folder: string, { from, brokerPort }: { from?: string; brokerPort?: number }): Promise<void> {
  const configFile = join(folder, DEFAULT_CONFIG)
  const start = `mproxy${configFile === DEFAULT_CONFIG ? '' : ` -c ${configFile}`}`
  const schema = schemaFor(folder)
  const report = (names: string[]) =>
    console.log(names.map((name) => printable(`wrote ${join(folder, name)}`)).join('\n'))

  if (from !== undefined) {
    const { takeOver } = await import('../src/tools/init/index.ts')
    const { written, notes } = await takeOver({ from, folder, configName: DEFAULT_CONFIG, schema, brokerPort })
    report(written)
    for (const note of notes) console.error(`note: ${formatProblem(note)}`)
    console.error(printable(`Stop Mosquitto, start it with ${join(folder, 'mosquitto.conf')}, and then run: ${start}`))
    return
  }
  if (brokerPort !== undefined) throw new ConfigError({ message: '--broker-port needs --from' })
  const { writeFiles } = await import('../src/tools/init/write-files.ts')
  const files = [
    { name: DEFAULT_CONFIG, text: config(schema) },
    { name: HOOK_FILE, text: HOOK },
  ]
  writeFiles(folder, files)
  report(files.map(({ name }) => name))
  console.error(`Start it with: ${start}`)
}
