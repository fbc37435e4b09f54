// What `tap` and `show` share: which events they take, and how they print them.
import type { Command } from 'commander'
import { ConfigError } from '../src/config/problem.ts'
import { word } from '../src/observe/events/describe.ts'
import type { EventSelection, TapEvent } from '../src/observe/events/types.ts'
import { hasColours } from './output.ts'

export interface WhoOptions {
  clientId?: string
  username?: string
  tenant?: string
}

export interface EventOptions extends WhoOptions {
  denied?: boolean
  type?: string[]
  json?: boolean
  full?: boolean
}

export const FILTER_HELP = 'a topic filter; quote a # or it starts a comment'

export const commaList = (text: string, earlier: string[] = []): string[] => [...earlier, ...text.split(',')]

export const withWhoOptions = (command: Command): Command =>
  command
    .option('--client-id <id>', 'only this client; * is a wildcard')
    .option('--username <name>', 'only this user; * is a wildcard')
    .option('--tenant <name>', 'only this tenant; * is a wildcard')

export const withEventOptions = (command: Command): Command =>
  withWhoOptions(command.argument('[filter]', FILTER_HELP))
    .option('--denied', 'only refusals, in shadow mode too, and protocol errors')
    .option('--type <types>', 'only these types, such as publish,subscribe,closed', commaList)
    .option('--full', 'show long payloads whole')
    .option('--json', 'print JSON Lines, in the format of a recording')

/** For an id that found nobody, and may have been copied from a line of the tap, which has `TENANT:ID`. */
export function tenantAdvice({ clientId = '', tenant }: WhoOptions, idFlag = '--client-id '): string | undefined {
  const [, start, id] = /^([^:]+):(.+)$/s.exec(clientId) ?? []
  if (!start || !id || (tenant !== undefined && tenant !== start)) return undefined
  return `if ${word(start)} is the tenant, name it apart: ${idFlag}${word(id)} --tenant ${word(start)}`
}

/** Throws a ConfigError. */
export async function selectionOf(topic: string | undefined, options: EventOptions): Promise<EventSelection> {
  const { selectionProblem } = await import('../src/observe/events/selection.ts')
  const { clientId, username, tenant, denied, type } = options
  const selection = { topic, clientId, username, tenant, denied, types: type?.map((name) => name.toLowerCase()) }
  const message = selectionProblem(selection)
  if (message) throw new ConfigError({ message })
  return Object.fromEntries(Object.entries(selection).filter(([, value]) => value !== undefined))
}

export async function readableLines({ full = false }: EventOptions): Promise<(event: TapEvent) => string> {
  const { lineFormatter } = await import('../src/tools/event-line.ts')
  return lineFormatter({ full, colour: hasColours() })
}
