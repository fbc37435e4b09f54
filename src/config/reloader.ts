import type { Logger } from 'pino'
import { startMajorCollection } from '../runtime/memory/major-collection.ts'
import { runInTurns, type Steps } from '../runtime/steps.ts'
import { FileReader, type FileState, type ReadGuard, stampOf } from './files.ts'
import { areEqual } from './large-values.ts'
import type { ConfigSource } from './load.ts'
import { loadAgain } from './load-again.ts'
import type { LoadedConfig } from './loaded.ts'
import { ConfigError } from './problem.ts'
import { mergeReloadable } from './reloadable.ts'
import type { Config } from './schema/index.ts'

// A poll, because fs.watch misses a swapped link, a replaced directory and a network file system.
const POLL_MS = 125
const STILL_MS = 500
const RETRY_MS = { first: 1000, longest: 5000 }

/** So many characters of config and files make tens of megabytes of rules. */
const LARGE_FILES = 2 ** 18

const sizeOf = (files: ReadonlyMap<string, FileState>): number =>
  [...files.values()].reduce((sum, { text = '' }) => sum + text.length, 0)

export interface ReloaderOptions {
  source: ConfigSource
  loaded: LoadedConfig
  log: Logger
  /** Prepares everything and then commits everything, or throws. */
  apply(next: LoadedConfig): Promise<void>
  report(ok: boolean): void
}

export interface Reloader {
  /** Reads everything now, emptied files too. Resolves to whether it took effect. */
  reload(): Promise<boolean>
  close(): void
}

/** A reload that is still owed, since it failed for something other than what the files hold. */
interface Retry {
  automatic: boolean
  reason: string
  delay: number
  dueAt: number
}

/** Without the password file: removing a user must not wait for a restart. */
function accessRules({ config: { auth, acl }, readText }: LoadedConfig): unknown[] {
  return [auth, acl, acl?.file && readText(acl.file, ['acl', 'file'])]
}

/** `next`, but with the running value of each key that only a restart can change; and the keys that did change. */
function* keepRestartKeys(inUse: LoadedConfig, next: LoadedConfig): Steps<{ config: Config; kept: string[] }> {
  const running = inUse.config
  // Refused whole, since a file that lost one of these was more likely cut short than edited.
  const removed = (['auth', 'acl'] as const).filter((key) => running[key] && !next.config[key])
  if (removed.length > 0) {
    throw new ConfigError({ place: next.locate([]), message: `removing ${removed.join(' and ')} needs a restart` })
  }
  const { config, kept } = yield* mergeReloadable(running, next.config)
  // Rules that were written for the new tenants or hooks may be wide open under the old.
  const relied = kept.filter((key) => key === 'tenants' || key === 'hooks').join(' and ')
  if (relied && !(yield* areEqual(accessRules(inUse), accessRules(next)))) {
    const message = `changing ${relied} needs a restart, and the changes to auth or acl may rely on it`
    throw new ConfigError({ place: next.locate([]), message })
  }
  return { config, kept }
}

/** Watches every file that `loaded` read, from the state in which it was read. */
export function startReloader({ source, loaded, log, apply, report }: ReloaderOptions): Reloader {
  let running = loaded
  /** The files of a reload that failed: mending one of them is a change too. */
  let failed: ReadonlyMap<string, FileState> = new Map()
  const seen = new Map<string, string>()
  /** When the last change that is not yet loaded was seen. */
  let changeSeenAt: number | undefined
  let retry: Retry | undefined
  let queue: Promise<unknown> = Promise.resolve()
  let waiting: Promise<boolean> | undefined
  let unfinished = 0
  const closing = new AbortController()

  async function attempt(automatic: boolean, retried?: Retry): Promise<boolean> {
    if (closing.signal.aborted) return false
    let unsettled = false
    const guard: ReadGuard = (file, { hasText, changedAt }) => {
      if (!automatic) return
      // The poll cannot vouch for a file that is newly named, or was written since it looked.
      const age = Date.now() - changedAt
      unsettled ||= age > -POLL_MS && age < STILL_MS - POLL_MS
      if (unsettled) throw new ConfigError({ place: { file }, message: 'the file is still being written' })
      if (!hasText && running.files.get(file)?.hasText) {
        throw new ConfigError({ place: { file }, message: 'the file has become empty; if that is meant, send SIGHUP' })
      }
    }
    const reader = new FileReader(guard)
    changeSeenAt = retry = undefined
    try {
      const read = await loadAgain(source, reader, closing.signal)
      const { config, kept } = await runInTurns(keepRestartKeys(running, read))
      closing.signal.throwIfAborted()
      const next = { ...read, config }
      await apply(next)
      if (config.log.level !== running.config.log.level) log.level = config.log.level
      running = next
      failed = new Map()
      seen.clear()
      if (kept.length > 0) log.warn({ keys: kept }, `changing ${kept.join(', ')} needs a restart`)
      log.info('reloaded')
      report(true)
      return true
    } catch (error) {
      if (closing.signal.aborted) return false
      failed = reader.files
      for (const [file, { stamp }] of failed) seen.set(file, stamp)
      if (unsettled) {
        changeSeenAt = performance.now()
        return false
      }
      const isConfigError = error instanceof ConfigError
      if (!isConfigError || [...failed.values()].some(({ mayRecover }) => mayRecover)) {
        const delay = retried ? Math.min(2 * retried.delay, RETRY_MS.longest) : RETRY_MS.first
        retry = { automatic, reason: String(error), delay, dueAt: performance.now() + delay }
        if (retry.reason === retried?.reason) return false
      }
      log.error(
        { ...(isConfigError ? { reason: error.message } : { err: error }), ...(retry && { retrying: true }) },
        'reload failed; the old config stays',
      )
      report(false)
      return false
    } finally {
      // Left to itself, V8 lets several discarded configs pile up. The wait is for clients to let go of the old one.
      if (sizeOf(reader.files) > LARGE_FILES) setTimeout(startMajorCollection, POLL_MS).unref()
    }
  }

  function enqueue(work: () => Promise<boolean>): Promise<boolean> {
    unfinished++
    const result = queue.then(work).finally(() => unfinished--)
    queue = result.catch(() => {})
    return result
  }

  function poll(): void {
    if (unfinished > 0) return
    for (const [file, read] of new Map([...running.files, ...failed])) {
      const stamp = stampOf(file)
      if (stamp !== (seen.get(file) ?? read.stamp)) changeSeenAt = performance.now()
      seen.set(file, stamp)
    }
    const owed = retry
    if (changeSeenAt !== undefined) {
      if (performance.now() - changeSeenAt >= STILL_MS) void enqueue(() => attempt(true))
    } else if (owed && performance.now() >= owed.dueAt) {
      void enqueue(() => attempt(owed.automatic, owed))
    }
  }

  const timer = setInterval(poll, POLL_MS).unref()
  return {
    reload() {
      // Requests that come while one waits for its turn share it: it has not read anything yet.
      waiting ??= enqueue(() => {
        waiting = undefined
        return attempt(false)
      })
      return waiting
    },
    close() {
      closing.abort()
      clearInterval(timer)
    },
  }
}
