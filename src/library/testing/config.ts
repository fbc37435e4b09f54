import { loadConfig } from '../../config/load.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import type { BrokerConfig } from '../../config/schema/transport.ts'
import type { TestProxyOptions } from './types.ts'

// The config needs URLs. Nothing listens on this one, or dials it.
export const URL_IN_MEMORY = 'mqtt://in-memory.invalid'

const inMemory = (broker: BrokerConfig): BrokerConfig => ({ ...broker, url: URL_IN_MEMORY })

/** The options, laid over the config file if they name one. Nothing in it reaches a real broker, or writes a file. */
export function testConfig({ config: file, hooks: _, ...values }: TestProxyOptions): LoadedConfig {
  const given = loadConfig({
    values: { ...values, listeners: [{ url: URL_IN_MEMORY }], broker: { ...values.broker, url: URL_IN_MEMORY } },
  })
  if (file === undefined) return given
  const loaded = loadConfig({ file })
  const replaced = Object.fromEntries(Object.keys(values).map((key) => [key, Reflect.get(given.config, key)]))
  const config = { ...loaded.config, ...replaced }
  const listeners = config.listeners.map((listener, index) => ({
    ...listener,
    url: index === 0 ? URL_IN_MEMORY : `${URL_IN_MEMORY}:${index}`,
    broker: listener.broker && inMemory(listener.broker),
  }))
  return { ...loaded, config: { ...config, listeners, broker: inMemory(config.broker), bans: undefined } }
}
