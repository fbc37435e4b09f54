import { randomBytes } from 'node:crypto'
import { createServer } from 'node:net'
import { networkInterfaces } from 'node:os'
import { resolve } from 'node:path'
import { ConfigError, type Problem } from '../../config/problem.ts'
import { hashPassword } from '../../policy/auth/password-hash.ts'
import { checkConfig } from '../check/index.ts'
import type { Interfaces } from './addresses.ts'
import { brokerConf, brokerListeners } from './broker-conf.ts'
import { readSettings, wordsOf } from './conf-lines.ts'
import { Draft } from './draft.ts'
import { takeListeners } from './listeners.ts'
import { interpret, last, type Original } from './original.ts'
import { Paths, realPath } from './paths.ts'
import { policyOf } from './policy.ts'
import { BROKER_USER, PASSWORD_FILE, proxyYaml } from './proxy-yaml.ts'
import { ownerNamed, writeFiles } from './write-files.ts'

const FIRST_BROKER_PORT = 1884
const BROKER_PASSWD = 'broker.passwd'

export interface TakeOver {
  from: string
  folder: string
  configName: string
  /** Where editors find the config's JSON Schema. */
  schema: string
  brokerPort?: number | undefined
  interfaces?: Interfaces
}

const isInUse = (port: number): Promise<boolean> =>
  new Promise((done) => {
    const server = createServer().on('error', (error: NodeJS.ErrnoException) => done(error.code === 'EADDRINUSE'))
    server.listen(port, '127.0.0.1', () => server.close(() => done(false)))
  })

/** Gives the broker's ports in turn. A bridge to another broker on this machine must not come to lead to this one. */
function portsFor({ listeners, bridges }: Original, wanted: number | undefined): () => Promise<number> {
  const bridged = bridges
    .filter(({ name }) => name.startsWith('address'))
    .flatMap(wordsOf)
    .map((address) => Number(/^(?:localhost|127\.0\.0\.1):(\d+)$/.exec(address)?.[1]))
  const named = new Set([...listeners.map(({ port }) => port), ...bridged])
  if (wanted && named.has(wanted)) {
    throw new ConfigError({ message: `the config uses port ${wanted} already; give another --broker-port` })
  }
  let next = wanted ?? FIRST_BROKER_PORT
  return async () => {
    while (next <= 65535 && next !== wanted && (named.has(next) || (await isInUse(next)))) next++
    if (next > 65535) throw new ConfigError({ message: 'no port is left for the broker; give a lower --broker-port' })
    return next++
  }
}

/** Writes an mproxy.yaml that takes a Mosquitto's place, and the config of that Mosquitto behind it. Throws a ConfigError. */
export async function takeOver(options: TakeOver): Promise<{ written: string[]; notes: Problem[] }> {
  const { folder, configName, schema, interfaces = networkInterfaces() } = options
  const from = resolve(options.from)
  const draft = new Draft(new Paths(from))
  const { settings, includeDirs } = readSettings(from, draft.paths)
  if (includeDirs.includes(realPath(folder))) {
    throw new ConfigError({
      message: `${folder} is an include_dir, so Mosquitto would read the new file; name another folder`,
    })
  }
  const original = interpret(settings)
  const policy = policyOf(takeListeners(original, interfaces, draft), original, draft)
  const behind = await brokerListeners(policy.listeners, portsFor(original, options.brokerPort))
  const conf = brokerConf(
    original,
    policy,
    { listeners: behind, ownPasswordFile: resolve(folder, BROKER_PASSWD) },
    draft,
  )

  const owner = ownerNamed(last(original.general, 'user')?.value ?? 'mosquitto')
  if (conf.secret && !owner)
    draft.remark(`${conf.name} holds a bridge’s secret, so only you can read it; give it to Mosquitto’s user`)
  if (!policy.atBroker) {
    const password = randomBytes(32).toString('hex')
    const entry = `${BROKER_USER}:${await hashPassword(Buffer.from(password))}\n`
    // Mosquitto must be able to read the hash, which tells nothing of a password this long.
    draft.files.push(
      { name: PASSWORD_FILE, text: `${password}\n`, secret: true },
      { name: BROKER_PASSWD, text: entry, secret: owner !== undefined, forBroker: true },
    )
    draft.remark(
      `mproxy alone checks logins now, and the broker admits only mproxy, whose password is in ${PASSWORD_FILE}`,
    )
  }
  for (const base of draft.paths.used) {
    draft.remark(`relative paths were read from ${base === process.cwd() ? 'the working directory' : base}`)
  }

  const yaml = proxyYaml(original, policy, { behind, schema, notes: draft.notes })
  const files = [{ name: configName, text: yaml }, conf, ...draft.files]
  const undo = writeFiles(folder, files, owner)
  const file = resolve(folder, configName)
  try {
    await checkConfig({ file, env: {} })
  } catch (error) {
    undo()
    if (!(error instanceof ConfigError)) throw error
    const problems = error.problems.map(({ place, message }) => ({
      place: place?.file === file ? undefined : place,
      message,
    }))
    throw new ConfigError(...problems, { message: 'mproxy would not start like this, so init wrote nothing' })
  }
  return { written: files.map(({ name }) => name), notes: draft.notes }
}
