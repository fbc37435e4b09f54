import type { Logger } from 'pino'
import type { Awaitable, Hook } from '../chain/hook.ts'
import type { Metrics } from '../observe/hook-metrics.ts'
import type { Messaging } from './messaging/types.ts'

export interface HookContext {
  /** The proxy's pino logger, with the hook's name on each line. */
  log: Logger
  proxy: Messaging
  metrics: Metrics
}

export type HookFactory<Options = Record<string, unknown>, State extends object = Record<string, unknown>> = (
  options: Options,
  context: HookContext,
) => Awaitable<Hook<State>>

/** Gives a hook, or a function that makes one, its types. It returns its argument. */
export function defineHook<Options = Record<string, unknown>, State extends object = Record<string, unknown>>(
  factory: HookFactory<Options, State>,
): HookFactory<Options, State>
export function defineHook<State extends object = Record<string, unknown>>(hook: Hook<State>): Hook<State>
export function defineHook(hook: unknown): unknown {
  return hook
}
