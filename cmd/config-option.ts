import { lstatSync } from 'node:fs'
import { Option } from 'commander'
import type { Flags } from '../src/config/flags.ts'
import type { ConfigSource } from '../src/config/load.ts'

export const DEFAULT_CONFIG = 'mproxy.yaml'

export const configOption = new Option(
  '-c, --config <file>',
  `the config file (default: ./${DEFAULT_CONFIG}, if it exists)`,
)

export interface ConfigOptions extends Flags {
  config?: string | undefined
}

export function configSource({ config, broker, listen, hook }: ConfigOptions): ConfigSource {
  // lstat, so that a link to nowhere is an error, and not a proxy without its policy.
  const file = config ?? (lstatSync(DEFAULT_CONFIG, { throwIfNoEntry: false }) ? DEFAULT_CONFIG : undefined)
  return { file, flags: { broker, listen, hook }, env: process.env }
}
