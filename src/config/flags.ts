import { resolveHookModule } from './hook-path.ts'
import type { KeyPath } from './loaded.ts'
import { ConfigError } from './problem.ts'
import type { ConfigInput } from './schema/index.ts'
import { admits } from './schema-walk.ts'

export interface Flags {
  broker?: string | undefined
  listen?: string[] | undefined
  hook?: string[] | undefined
}

function checkUrl(flag: string, key: KeyPath, url: string, example: string): string {
  if (admits(key, url)) return url
  throw new ConfigError({ message: `${flag}: expected an mqtt://, mqtts://, ws:// or wss:// URL, such as ${example}` })
}

/** Applies the command line to `values`, and returns the keys that it set. */
export function applyFlags(values: ConfigInput, { broker, listen = [], hook = [] }: Flags): KeyPath[] {
  const changed: KeyPath[] = []
  if (broker !== undefined) {
    const url = checkUrl('--broker', ['broker', 'url'], broker, 'mqtt://127.0.0.1:1884, or the word embedded')
    values.broker = { ...values.broker, url }
    changed.push(['broker', 'url'])
  }
  if (listen.length > 0) {
    values.listeners = listen.map((url) => ({
      url: checkUrl('--listen', ['listeners', 0, 'url'], url, 'mqtt://0.0.0.0:1883'),
    }))
    changed.push(['listeners'])
  }
  // Added, not put in their place: trying a hook out must not switch off one that authorizes.
  for (const module of hook) {
    if (module === '') throw new ConfigError({ message: '--hook: expected a file or a package' })
    values.hooks = [...(values.hooks ?? []), resolveHookModule(module, process.cwd())]
    changed.push(['hooks', values.hooks.length - 1])
  }
  return changed
}
