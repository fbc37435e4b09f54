import { existsSync, lstatSync, mkdirSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { Command } from 'commander'
import { causeOf } from '../src/config/files.ts'
import { ConfigError } from '../src/config/problem.ts'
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
    .action(init)
}

/** The project's own copy where there is one, since that path also holds on a colleague's machine. */
function schemaFor(folder: string): string {
  const local = `./node_modules/mproxy/${SCHEMA}`
  if (existsSync(resolve(folder, local))) return local
  return pathToFileURL(join(dirname(createRequire(import.meta.url).resolve('mproxy/package.json')), SCHEMA)).href
}

function init(folder: string): void {
  const configFile = join(folder, DEFAULT_CONFIG)
  const files = { [configFile]: config(schemaFor(folder)), [join(folder, HOOK_FILE)]: HOOK }
  try {
    const taken = Object.keys(files).find((file) => lstatSync(file, { throwIfNoEntry: false }))
    if (taken) throw new Error(`${taken} exists already, and init overwrites nothing`)
    mkdirSync(join(folder, dirname(HOOK_FILE)), { recursive: true })
    for (const [file, text] of Object.entries(files)) {
      writeFileSync(file, text, { flag: 'wx' })
      console.log(`wrote ${file}`)
    }
  } catch (error) {
    throw new ConfigError({ message: `cannot set up ${resolve(folder)}: ${causeOf(error)}` })
  }
  console.error(`Start it with: mproxy${configFile === DEFAULT_CONFIG ? '' : ` -c ${configFile}`}`)
}
