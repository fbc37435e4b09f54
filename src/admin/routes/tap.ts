import { z } from 'zod'
import { longDuration } from '../../config/schema/values.ts'
import { LONGEST_PAYLOAD } from '../../observe/events/format.ts'
import { defineRoute } from '../route.ts'
import { text, time, who, whole } from './fields.ts'

const list = z.string().transform((names) => names.split(','))
const flag = z.stringbool().optional()

const moment = z.union(
  [
    whole,
    longDuration.transform((ago) => Math.max(0, Math.round(Date.now() - ago))),
    z.iso.datetime({ offset: true }).transform((text) => Math.max(0, Date.parse(text))),
  ],
  { error: 'expected a time ago such as 10m, a time such as 2026-01-31T03:00:00Z, or milliseconds since 1970' },
)

const watchQuery = z.strictObject({
  ...who,
  topic: text.describe('A topic filter.'),
  connection: text,
  denied: flag.describe('true: only events with a refusal.'),
  types: list.optional().describe('Event types, with commas between them.'),
  grep: z
    .string()
    .min(1)
    .max(1024)
    .optional()
    .describe('Only messages with this text in the payload, or in its decoded value. It needs the role operator.'),
  since: moment
    .optional()
    .describe('Begins in history: a time ago such as 10m, an ISO 8601 time, or milliseconds since 1970.'),
  follow: flag.describe('false: ends at the present. Without since, that is all of history.'),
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
    summary: 'The traffic, live or from history on, as JSON Lines. A viewer gets it without payloads',
    method: 'GET',
    path: '/tap',
    role: 'viewer',
    tenantToken: 'scoped',
    query: watchQuery,
    answer: 'lines',
    response: line,
    errors: { 409: 'The proxy keeps no history.', 429: 'Too many taps are open.', 503: 'The proxy is stopping.' },
    handle({ view, input }, { open, revoked }) {
      const { attributes = [], present = true, maxPayload = LONGEST_PAYLOAD, maxRate, ...others } = input
      const { since, follow = true, denied, ...rest } = others
      const options = { filter: { ...rest, denied: denied || undefined }, attributes, present, maxPayload, maxRate }
      view.tap.watch({ ...options, since, follow }, (name) => open({ 'mproxy-watcher': name }), revoked)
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
