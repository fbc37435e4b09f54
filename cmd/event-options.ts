// What `tap` and `show` share: which events they take, and how they print them.
import { type Command, InvalidArgumentError } from 'commander'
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
  grep?: string
  json?: boolean
  full?: boolean
}

export const FILTER_HELP = 'a topic filter; quote a # or it starts a comment'

export const commaList = (text: string, earlier: string[] = []): string[] => [...earlier, ...text.split(',')]

const MILLISECONDS: Record<string, number> = { ms: 1, s: 1e3, m: 6e4, h: 36e5, d: 864e5 }

export const MOMENT_HELP = 'a time ago such as 10m or 2d, or a time such as 03:00 or 2026-01-31T03:00'

/** The last time that the local clock showed this. */
function lastTimeOfDay(clock: string, now: number): number {
  const [hours = 0, minutes = 0, seconds = 0] = clock.split(':').map(Number)
  const date = new Date(now)
  const onThatDay = () => new Date(date).setHours(hours, minutes, 0, Math.round(seconds * 1000))
  if (onThatDay() > now) date.setDate(date.getDate() - 1)
  return onThatDay()
}

/** The value of `--since` or `--until`, in milliseconds since 1970. A time without a zone is local, as lines show it. */
export function parseMoment(text: string, now = Date.now()): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?) ?(ms|s|m|h|d)$/.exec(text) ?? []
  if (amount) return Math.max(0, Math.round(now - Number(amount) * (MILLISECONDS[unit] ?? 0)))
  if (/^([01]?\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d+)?)?$/.test(text)) return lastTimeOfDay(text, now)
  const [, day, clock = '00:00'] = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d[\d:.]*(?:Z|[+-][\d:]+)?))?$/.exec(text) ?? []
  const time = Date.parse(`${day}T${clock}`)
  // Date.parse reads 30 February as a day in March.
  if (day && !Number.isNaN(time) && new Date(day).toISOString().startsWith(day)) return time
  throw new InvalidArgumentError(`Expected ${MOMENT_HELP}.`)
}

/** Gives `options.since` in milliseconds since 1970. */
export const withSinceOption = (command: Command): Command =>
  command.option('--since <time>', `start at ${MOMENT_HELP}`, (text) => parseMoment(text))

export const withWhoOptions = (command: Command): Command =>
  command
    .option('--client-id <id>', 'only this client; * is a wildcard')
    .option('--username <name>', 'only this user; * is a wildcard')
    .option('--tenant <name>', 'only this tenant; * is a wildcard')

export const withEventOptions = (command: Command): Command =>
  withWhoOptions(command.argument('[filter]', FILTER_HELP))
    .option('--denied', 'only refusals, in shadow mode too, and protocol errors')
    .option('--type <types>', 'only these types, such as publish,subscribe,closed', commaList)
    .option('--grep <text>', 'only messages with this text in the payload, or in its decoded value')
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
  const { clientId, username, tenant, denied, type, grep } = options
  const selection = { topic, clientId, username, tenant, denied, grep, types: type?.map((name) => name.toLowerCase()) }
  const message = selectionProblem(selection)
  if (message) throw new ConfigError({ message })
  return Object.fromEntries(Object.entries(selection).filter(([, value]) => value !== undefined))
}

export async function readableLines({ full = false }: EventOptions): Promise<(event: TapEvent) => string> {
  const { lineFormatter } = await import('../src/tools/event-line.ts')
  return lineFormatter({ full, colour: hasColours() })
}
