import { type ChildProcess, fork } from 'node:child_process'
import { once } from 'node:events'
import { relative, resolve } from 'node:path'
import { hookSources } from '../src/config/hook-loader.ts'
import { type ConfigSource, loadConfig } from '../src/config/load.ts'
import { watchFiles } from '../src/config/watch-files.ts'
import { remark } from './output.ts'

/** How long the proxy gets to end for a restart. */
const STOP_MS = 5000

/** The config's hooks, and the files that they are made of. Undefined where the config cannot be read. */
async function hooksOf(source: ConfigSource): Promise<{ entries: string; files: string[] } | undefined> {
  try {
    const loaded = loadConfig(source)
    return { entries: JSON.stringify(loaded.config.hooks), files: await hookSources(loaded) }
  } catch {
    // The proxy reports it.
    return undefined
  }
}

/** `run --watch`. Node cannot unload a module, so the proxy runs in a child process, which is replaced. */
export async function runWatched(source: ConfigSource): Promise<void> {
  const [script = '', ...args] = process.argv.slice(1)
  const configFile = source.file === undefined ? [] : [resolve(source.file)]
  let hooks = await hooksOf(source)
  let child: ChildProcess | undefined
  let stopping = false
  // The watcher's own timer does not keep this process alive while no proxy runs.
  setInterval(() => {}, 2 ** 30)

  function start(): void {
    // In a process group of its own, or Ctrl-C would reach it twice.
    const started = fork(script, [...args.filter((arg) => arg !== '--watch'), '--watched'], { detached: true })
    child = started
    started.on('exit', (status) => {
      if (child !== started) return
      child = undefined
      if (stopping) process.exit(status ?? 1)
      remark('mproxy has stopped; it starts again when a hook or the config changes')
    })
  }

  async function stop(): Promise<void> {
    const running = child
    child = undefined
    if (!running) return
    const late = setTimeout(() => running.kill('SIGKILL'), STOP_MS)
    const exited = once(running, 'exit')
    if (running.connected) running.disconnect()
    await exited
    clearTimeout(late)
  }

  for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP'] as const) {
    process.on(signal, () => {
      stopping ||= signal !== 'SIGHUP'
      if (child) child.kill(signal)
      else if (stopping) process.exit()
    })
  }

  const nextChange = (): Promise<string[]> =>
    new Promise((changed) => {
      const unwatch = watchFiles([...configFile, ...(hooks?.files ?? [])], (files) => {
        unwatch()
        changed(files)
      })
    })

  let change = nextChange()
  for (start(); ; ) {
    const changed = await change
    const before = hooks
    hooks = (await hooksOf(source)) ?? hooks
    change = nextChange()
    // The proxy reloads the rest of the config by itself.
    const isReload = child && hooks?.entries === before?.entries && changed.every((file) => configFile.includes(file))
    if (isReload || stopping) continue
    remark(`${relative('.', changed[0] ?? '')} has changed; restarting`)
    await stop()
    start()
  }
}
