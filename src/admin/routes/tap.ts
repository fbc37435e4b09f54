import { z } from 'zod'
import { LONGEST_PAYLOAD } from '../../observe/events/format.ts'
import { defineRoute } from '../route.ts'
import { text, time, who, whole } from './fields.ts'

const list = z.string().transform((names) => names.split(','))
const flag = z.stringbool().optional()

const watchQuery = z.strictObject({
  ...who,
  topic: text.describe('A topic filter.'),
  connection: text,
  denied: flag.describe('true: only events with a refusal.'),
  types: list.optional().describe('Event types, with commas between them.'),
  attributes: list
    .pipe(z.array(z.string().min(1)).max(100))
    .optional()
    .describe('Attributes to give besides those that the policy names, with commas between them.'),
  present: flag.describe('false: no events for the clients that are connected already.'),
  maxPayload: whole
    .transform((bytes) => Math.min(bytes, LONGEST_PAYLOAD))
    .optional()
    .describe('Cuts payloads to this many bytes.'),
  maxRate: whole.pipe(z.number().min(1)).optional().describe('At most this many events a second.'),
})

const line = z
  .looseObject({ type: z.string(), time })
  .describe('One line, in the format of a recording: docs/reference/recordings.md.')

export const tapRoutes = [
  defineRoute({
    name: 'openTap',
    summary: 'The live traffic, as JSON Lines. A viewer gets it without payloads',
    method: 'GET',
    path: '/tap',
    role: 'viewer',
    tenantToken: 'scoped',
    query: watchQuery,
    answer: 'lines',
    response: line,
    errors: { 429: 'Too many taps are open.', 503: 'The proxy is stopping.' },
    handle({ view, input }, { open, revoked }) {
      const { attributes = [], present = true, maxPayload = LONGEST_PAYLOAD, maxRate, denied, ...rest } = input
      const options = { filter: { ...rest, denied: denied || undefined }, attributes, present, maxPayload, maxRate }
      view.tap.watch(options, (name) => open({ 'mproxy-watcher': name }), revoked)
    },
  }),
  defineRoute({
    name: 'closeTap',
    summary: 'Ends a tap after all that it has yet to send. Its Mproxy-Watcher header has the name',
    method: 'DELETE',
    path: '/tap/:watcher',
    role: 'viewer',
    tenantToken: 'scoped',
    answer: 'nothing',
    errors: { 404: 'There is no such watcher.' },
    handle: ({ view, parameter }) => view.tap.stop(parameter),
  }),
]
