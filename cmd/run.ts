import { statSync } from 'node:fs'
import { constants } from 'node:os'
import { type Command, Option } from 'commander'
import type { ConfigSource } from '../src/config/load.ts'
import { hasNoPolicy, NO_POLICY } from '../src/policy/no-policy.ts'
import type { Proxy as RunningProxy } from '../src/proxy.ts'
import { type ConfigOptions, configOption, configSource, DEFAULT_CONFIG } from './config-option.ts'

interface RunOptions extends ConfigOptions {
  watch?: boolean
  /** It is the child of `--watch`. */
  watched?: boolean
}

const collect = (value: string, earlier: string[] = []): string[] => [...earlier, value]

export function register(program: Command): void {
  program
    .command('run')
    .description('run the proxy')
    .addOption(configOption)
    .option('--broker <url>', 'the broker: an mqtt, mqtts, ws or wss URL, or the word embedded')
    .option('--listen <url>', 'listen here, in place of the config’s listeners (repeatable)', collect)
    .option('--hook <file>', 'run this hook module after the config’s (repeatable)', collect)
    .option('--watch', 'restart when a hook’s file changes')
    .addOption(new Option('--watched').hideHelp())
    .action(async (options: RunOptions) =>
      options.watch ? (await import('./run-watch.ts')).runWatched(configSource(options)) : run(options),
    )
}

function startupMessage({ listeners, admin }: RunningProxy, configured: boolean): string {
  const lines = [`mproxy is listening on ${listeners.map(({ url }) => url).join(' and ')}`]
  if (!configured) lines.push(`There is no ${DEFAULT_CONFIG} here, so it has no policy; "mproxy init" writes one`)
  if (admin) lines.push(`Its page, probes and metrics are at ${admin.url}`)
  const plain = listeners.find(({ url }) => url.startsWith('mqtt://'))
  if (plain) {
    const { hostname, port } = new URL(plain.url)
    const host = ['0.0.0.0', '[::]'].includes(hostname) ? '127.0.0.1' : hostname.replace(/[[\]]/g, '')
    const target = `-h ${host} -p ${port || 1883}`
    lines.push(
      'Try, in two terminals (with -u and -P, if the config asks for a login):',
      `  mosquitto_sub ${target} -t 'hello/#' -v`,
      `  mosquitto_pub ${target} -t hello/world -m hi`,
    )
  }
  return `${lines.join('\n')}\n`
}

async function lacksPolicy(source: ConfigSource): Promise<boolean> {
  const { loadConfig } = await import('../src/config/load.ts')
  try {
    // A pipe can be read only once, and that is for the proxy.
    return (source.file === undefined || statSync(source.file).isFile()) && hasNoPolicy(loadConfig(source).config)
  } catch {
    // The start reports it.
    return false
  }
}

async function run(options: RunOptions): Promise<void> {
  let proxy: RunningProxy | undefined
  let stopping = false
  let reloadAsked = false
  const earlyRejections: unknown[] = []

  async function stop(signal: 'SIGTERM' | 'SIGINT'): Promise<void> {
    if (stopping) process.exit(128 + constants.signals[signal])
    stopping = true
    proxy?.log.info({ signal }, 'shutting down; a second signal ends it at once')
    await proxy?.close({ drain: true }).catch((error: unknown) => {
      console.error(error)
      process.exitCode = 1
    })
    // A hook may have left a timer or a socket.
    process.exit()
  }

  function logRejection(err: unknown): void {
    if (proxy) proxy.log.error({ err }, 'unhandled rejection, probably in a hook')
    else if (earlyRejections.length < 100) earlyRejections.push(err)
  }

  // Before the start, since each of these would end the process by default.
  process.on('SIGTERM', stop).on('SIGINT', stop).on('unhandledRejection', logRejection)
  process.on('SIGHUP', () => {
    reloadAsked = true
    void proxy?.reload()
  })
  // Whoever is editing a hook does not want to wait for a drain.
  if (options.watched)
    process.on('disconnect', () => void Promise.resolve(proxy?.close({ drain: '0ms' })).finally(() => process.exit()))
  // Losing the log's reader is no reason to drop the clients.
  process.stdout.on('error', () => {})

  const { startProxy } = await import('../src/proxy.ts')
  const source = { ...configSource(options), requireBroker: true }
  const isOpen = await lacksPolicy(source)
  proxy = await startProxy(source, [], { isWatched: options.watched })
  if (isOpen) proxy.log.warn(NO_POLICY)
  process.on('uncaughtException', (err) => {
    proxy.log.fatal({ err }, 'uncaught exception')
    console.error(err)
    process.exit(1)
  })
  earlyRejections.splice(0).forEach(logRejection)
  if (proxy.log.isLevelEnabled('info')) process.stderr.write(startupMessage(proxy, source.file !== undefined))
  if (reloadAsked) await proxy.reload()
}
