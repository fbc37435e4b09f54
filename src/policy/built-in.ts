import type { Logger } from 'pino'
import type { Client } from '../chain/client.ts'
import type { Hook } from '../chain/hook.ts'
import type { LoadedConfig } from '../config/loaded.ts'
import type { Link } from '../wire/link.ts'

export interface PolicyContext<State extends object = Record<string, unknown>> {
  log: Logger
  /** Every client that has sent its CONNECT and has not ended, as this built-in's hook sees it. */
  clients(): Iterable<Client<State>>
  /** Whether one of the user's hooks has `authConnect`, and so may vouch for usernames or hand out grants. */
  userAuthenticates: boolean
  /** The broker behind a listener, by `client.listener`. */
  brokerOf(listener: string): LoadedConfig['config']['broker']
  /** A connection to that broker. Absent where no proxy runs. */
  dialBroker?: ((listener: string) => Promise<Link>) | undefined
}

export interface Prepared<State extends object = Record<string, unknown>> {
  /** Absent where the config asks nothing of this built-in, which then costs nothing. */
  hook?: Hook<State> | undefined
  /** Runs once all built-ins are prepared and their hooks are in place: applies the config to connected clients. */
  commit?(): void
  /** At shutdown, for the one that is in force: releases what outlives a reload, such as a pool or a file. */
  close?(): Promise<void> | void
  /** Drops what is cached about this client, or about all: an operator has kicked it, or has asked for a reload. */
  forget?(client?: Client<State>): void
}

/**
 * A part of the policy. The outer function runs once, and holds what outlives a reload, as `client.state` does. The
 * inner one runs at start-up and at each reload. It reads files, and throws a ConfigError where they are wrong. It
 * changes nothing, since a reload is whole or not at all.
 */
export type BuiltIn<State extends object = Record<string, unknown>> = (
  context: PolicyContext<State>,
) => (loaded: LoadedConfig) => Prepared<State> | Promise<Prepared<State>>
