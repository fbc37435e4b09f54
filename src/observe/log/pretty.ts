import { levels } from 'pino'
import { printable } from '../../runtime/text/printable.ts'

const COLOURS: Record<string, number> = { trace: 2, debug: 2, info: 32, warn: 33, error: 31, fatal: 31 }
const DIM = 2

// Quoted unless it is one plain word, so that a device's text cannot pass for another field.
const show = (value: unknown): string =>
  printable(typeof value === 'string' && /^[^\s"=]+$/.test(value) ? value : JSON.stringify(value))

/** A stack starts with the message, which may hold a device's text and so lines that look like frames. */
const framesOf = (stack: string, message: string): string[] =>
  stack
    .replace(message, '')
    .split('\n')
    .filter((line) => line.startsWith('    at '))

/** One of pino's lines for a person: `12:00:00.000 INFO  listening url=mqtt://127.0.0.1:1883`, without a line end. */
export function prettyLine(json: string, coloured: boolean): string {
  const { level, time, msg = '', ...fields } = JSON.parse(json)
  const paint = (colour: number | undefined, text: string): string =>
    coloured && colour ? `\u001b[${colour}m${text}\u001b[0m` : text
  const date = new Date(time)
  const clock = `${date.toTimeString().slice(0, 8)}.${String(date.getMilliseconds()).padStart(3, '0')}`
  const label = String(levels.labels[level] ?? level)
  const stack: unknown = fields.err?.stack
  if (typeof stack === 'string') fields.err = fields.err.message ?? ''

  const words = [
    paint(DIM, clock),
    paint(COLOURS[label], printable(label).toUpperCase().padEnd(5)),
    typeof msg === 'string' ? printable(msg) : show(msg),
  ]
  for (const [name, value] of Object.entries(fields)) words.push(`${paint(DIM, `${show(name)}=`)}${show(value)}`)
  const frames = typeof stack === 'string' ? framesOf(stack, String(fields.err)) : []
  return [words.join(' '), ...frames.map((frame) => paint(DIM, printable(frame)))].join('\n')
}
