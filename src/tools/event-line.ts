// The readable line of `tap` and `show`.

import { clip, describeDenial, describeEvent, describeGap, word } from '../observe/events/describe.ts'
import { LONGEST_TEXT } from '../observe/events/payload-text.ts'
import type { ClientEvent, TapEvent } from '../observe/events/types.ts'
import { jsonPieces } from '../observe/tap/json-pieces.ts'
import { printable } from '../runtime/text/printable.ts'

export interface LineOptions {
  colour: boolean
  /** Shows long payloads and ids whole. */
  full: boolean
  /** Puts the date on every line. Otherwise lines have it from the first that is of another day than `start`. */
  dates?: boolean | undefined
  /** The default is the time of the first line. */
  start?: number | undefined
}

const PAYLOAD_WIDTH = 400
const NAME_WIDTH = { least: 12, aligned: 28, most: 80 }
const TYPE_WIDTH = 'UNSUBSCRIBE'.length
const STYLES = { dim: 2, red: 31, green: 32, yellow: 33, magenta: 35, cyan: 36 }

type Style = keyof typeof STYLES

const padded = (value: number, digits = 2): string => String(value).padStart(digits, '0')

const dayOf = (date: Date): string => `${date.getFullYear()}-${padded(date.getMonth() + 1)}-${padded(date.getDate())}`

export const isSameDay = (one: number, other: number): boolean => dayOf(new Date(one)) === dayOf(new Date(other))

function timeOfDay(date: Date): string {
  const clock = `${padded(date.getHours())}:${padded(date.getMinutes())}:${padded(date.getSeconds())}`
  return `${clock}.${padded(date.getMilliseconds(), 3)}`
}

function styleOf(event: ClientEvent): Style {
  if (event.type === 'publish') return event.direction === 'up' ? 'green' : 'cyan'
  return /^p(ub|ing)/.test(event.type) ? 'dim' : 'magenta'
}

/** Returns a function that gives an event's line, in which no character of a device can drive the terminal. */
export function lineFormatter({ colour, full, dates, start }: LineOptions): (event: TapEvent) => string {
  const paint = (style: Style, text: string): string => (colour ? `\x1b[${STYLES[style]}m${text}\x1b[0m` : text)
  const width = full ? Number.POSITIVE_INFINITY : PAYLOAD_WIDTH
  // The column grows with the names that have been seen.
  let nameWidth = NAME_WIDTH.least

  let firstDay = start === undefined ? undefined : dayOf(new Date(start))
  let hasDates = dates

  function timeOf({ time }: TapEvent): string {
    const date = new Date(time)
    const day = dayOf(date)
    firstDay ??= day
    hasDates ||= day !== firstDay
    return hasDates ? `${day} ${timeOfDay(date)}` : timeOfDay(date)
  }

  function nameOf({ client: { id, tenant } }: ClientEvent): string {
    const whole = (tenant === undefined ? '' : `${word(tenant)}:`) + word(id)
    const name = printable(full ? whole : clip(whole, NAME_WIDTH.most))
    nameWidth = Math.min(NAME_WIDTH.aligned, Math.max(nameWidth, name.length))
    return name.padEnd(nameWidth)
  }

  function verdictsOf(event: ClientEvent): string[] {
    if (!('outcome' in event)) return []
    const { denials = [], outcome, type } = event
    const refusals = denials.map((denial) =>
      paint(denial.shadow ? 'yellow' : 'red', printable(describeDenial(denial, type))),
    )
    if (outcome === 'made') return [paint('dim', '(by mproxy)'), ...refusals]
    return outcome === 'dropped' && denials.length === 0 ? [paint('dim', '(not passed on)')] : refusals
  }

  return (event) => {
    const time = paint('dim', timeOf(event))
    if (event.type === 'gap') return `${time} ${paint('yellow', `gap: ${printable(describeGap(event))}`)}`
    const arrow = 'direction' in event ? (event.direction === 'up' ? '↑' : '↓') : '·'
    const type = `${arrow} ${'direction' in event ? event.type.toUpperCase() : event.type}`
    const rest = [printable(describeEvent(event, width)), ...verdictsOf(event)].filter(Boolean).join('  ')
    const gutter = rest && ' '.repeat(TYPE_WIDTH - event.type.length + 1)
    return `${time} ${nameOf(event)} ${paint(styleOf(event), type)}${gutter}${rest}`
  }
}

/** An event as `--json` prints it and a recording holds it. */
export const jsonLine = (value: object): string => printable(JSON.stringify(value))

function* printablePieces(event: TapEvent): Generator<string> {
  for (const piece of jsonPieces(event)) yield printable(piece)
}

/** The same, but without a copy of a long payload. */
export const jsonLineInPieces = (event: TapEvent): string | Iterable<string> =>
  event.type === 'publish' && event.encoding && event.payload.length > LONGEST_TEXT
    ? printablePieces(event)
    : jsonLine(event)
