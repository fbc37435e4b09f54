import type { ConfigSource } from '../src/config/load.ts'
import { ConfigError } from '../src/config/problem.ts'
import { type ConfigOptions, configSource, DEFAULT_CONFIG } from './config-option.ts'

/** For commands that judge a config. In the wrong folder they must not find that all is well, and all is allowed. */
export function policySource(options: ConfigOptions): ConfigSource {
  const source = configSource(options)
  if (source.file !== undefined) return source
  throw new ConfigError({ message: `there is no ${DEFAULT_CONFIG} here; name the config with -c FILE` })
}
