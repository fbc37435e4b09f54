// The service behind `acl.http`, in virtual time. The test puts `fetchBounded` here in place of the real one.
import { levelOf } from './script.ts'

export const SERVICE_TIMEOUT_MS = 500

let current: { script; time; random } | undefined

/** Runs take turns, so there is one service at a time. */
export function serve(world) {
  current = world
}

export async function fetchBounded({ body }, signal) {
  const { script, time, random } = current
  const outage = script.service.outages.find(({ at, lasts }) => at <= time.now && time.now < at + lasts)
  if (outage?.form === 'timeout') {
    await new Promise((resolve) => signal.addEventListener('abort', resolve))
    throw new Error('no answer in time')
  }
  await time.sleep(random.pick(script.service.delays))
  if (outage?.form === 'network error') throw new Error('ECONNREFUSED')
  if (outage) return { status: 503, body: '' }
  return { status: 200, body: JSON.stringify({ result: levelOf(JSON.parse(body).input.topic) === 'open' }) }
}

/** The acl hook, with each "not now" that falls in an outage of the service noted on its connection. */
export function watchAcl(hook, { script, time, note, connectionAt }) {
  const watch = (phase, subjectOf) => (client, request) => {
    const verdict = hook[phase](client, request)
    // A will that is asked about again after a reload excuses nothing.
    const isReview = request.will && client.state.willWasAsked
    if (request.will) client.state.willWasAsked = true
    if (!(verdict instanceof Promise) || isReview) return verdict
    const from = time.now
    return verdict.then((refusal) => {
      // A request may join one that began in the outage.
      const inOutage = ({ at, lasts }) => at <= time.now && from <= at + lasts + SERVICE_TIMEOUT_MS
      if (refusal?.code !== 'unavailable' || !script.service.outages.some(inOutage)) return refusal
      const connection = connectionAt(client.port)
      connection.notNow.push({ subject: subjectOf(request), from, to: time.now })
      note(connection, `acl.http cannot judge ${subjectOf(request)}`)
      return refusal
    })
  }
  return {
    ...hook,
    authPublish: watch('authPublish', ({ will, payload }) => (will ? 'will' : `publish ${payload}`)),
    authSubscribe: watch('authSubscribe', ({ filter }) => `subscribe ${filter}`),
    authDeliver: watch('authDeliver', ({ payload }) => `delivery ${payload}`),
  }
}
