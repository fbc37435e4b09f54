// What must hold of a run through the proxy, given the same run without. Each check yields [kind, detail] for a failure.
import { atBroker, verdictOn } from './script.ts'

/** The proxy asks again "for a few seconds", so a shorter outage excuses nothing. */
const LEAST_RETRY_MS = 2500
const LONGEST_AFTER_HANG_UP_MS = 30_000
/** For the hang-up to reach the proxy, and for the proxy to notice it while it does not read. */
const LEEWAY_MS = { late: 10, early: 5000 }

const named = (list, name) => list.filter((each) => each.name === name)
const wasNotNow = ({ notNow }, subject) => notNow.some((each) => each.subject === subject)
const loginFailed = (connection) => wasNotNow(connection, 'login') || wasNotNow(connection, 'will')
const outlastedDevice = ({ sessionEndedAt, endedAt }) => sessionEndedAt - endedAt

/** Whether some packet could not be judged for so long that the proxy may close the connection. */
const retriesRanOut = ({ notNow }) =>
  notNow.some((first) =>
    notNow.some(({ subject, to }) => subject === first.subject && to - first.from >= LEAST_RETRY_MS),
  )

/** Whether a message that its device does not send again may be lost. */
function mayBeLost({ name, qos, connection }) {
  if (wasNotNow(connection, `publish ${name}`) && (qos === 0 || connection.version === 5)) return true
  const timeRanOut = outlastedDevice(connection) >= LONGEST_AFTER_HANG_UP_MS - LEEWAY_MS.early
  return loginFailed(connection) || retriesRanOut(connection) || (timeRanOut && connection.ending !== 'half-open')
}

/** A message that one config refuses and the next allows may pass only when it is sent again, and so has no fixed place. */
const alwaysAllowed = (script, messages) =>
  messages.filter(({ topic, at }) => verdictOn(script, topic, at) === 'allowed')

function* order(what, sent, arrived) {
  for (const atMostOnce of [true, false]) {
    const names = new Set(sent.filter(({ qos }) => (qos === 0) === atMostOnce).map(({ name }) => name))
    const seen = [...new Set(arrived.map(({ name }) => name))].filter((name) => names.has(name))
    const expected = [...names].filter((name) => seen.includes(name))
    if (String(seen) !== String(expected)) yield [`${what} out of order`, `sent ${expected}, arrived ${seen}`]
  }
}

function* publishes({ script, direct, proxied }, device) {
  const { prefix } = atBroker(script, device.script)
  const sent = [...device.sent.values()]
  for (const message of sent) {
    const { name, topic, qos, at, codes, connection } = message
    const what = `${name} (QoS ${qos}, first on ${connection.name})`
    const arrivals = named(proxied.broker.published, name)
    const verdict = verdictOn(script, topic, at)
    if (verdict === 'refused' && arrivals.length > 0) yield ['refused publish arrived', what]
    if (arrivals.some((each) => each.topic !== prefix + topic)) yield ['publish on a wrong topic', what]
    if (qos !== 1 && arrivals.length > 1) yield ['publish arrived twice', what]
    if (verdict !== 'allowed') continue
    const notNow = device.connections.some((each) => wasNotNow(each, `publish ${name}`))
    if (codes.some((code) => code >= 0x80 && !(notNow && code === 0x80))) yield ['allowed publish refused', what]
    if (arrivals.length > 0) continue
    if (codes.some((code) => code < 0x80)) yield ['acknowledged publish lost', what]
    else if (codes.length === 0 && named(direct.broker.published, name).length > 0) {
      const isSentAgain = device.script.persistent && qos > 0
      if (isSentAgain || !mayBeLost(message)) yield ['publish lost', what]
    }
  }
  // What the application had to publish anew has lost its place. So has what was answered 0x80 into a dead network.
  const missedAnswer = (name) =>
    device.connections.some(
      (each) => each.version === 5 && each.ending === 'half-open' && wasNotNow(each, `publish ${name}`),
    )
  const inTurn = sent.filter(({ name, codes }) => codes.every((code) => code < 0x80) && !missedAnswer(name))
  yield* order('publishes', alwaysAllowed(script, inTurn), proxied.broker.published)
}

// When a subscription begins differs between the runs, so deliveries are compared with what this run's broker routed.
function* deliveries({ script, proxied }, { script: device, received }) {
  const { id, prefix } = atBroker(script, device)
  for (const { name, topic } of received) {
    if (verdictOn(script, topic) === 'refused') yield ['refused delivery arrived', `${name} at ${device.name}`]
  }
  if (!device.persistent) return
  const { routed, unacknowledged, unreleased } = proxied.broker.session(id)
  const owed = new Set([...unacknowledged.values()].map(({ payload }) => String(payload)))
  for (const { name, topic, qos, at } of routed) {
    const what = `${name} (QoS ${qos}) at ${device.name}`
    const arrivals = named(received, name)
    const verdict = verdictOn(script, topic, at)
    if (verdict === 'refused' && arrivals.length > 0) yield ['refused delivery arrived', what]
    if (arrivals.some((each) => prefix + each.topic !== topic)) yield ['delivery on a wrong topic', what]
    if (verdict === 'allowed' && qos > 0 && arrivals.length === 0 && !owed.has(name)) yield ['delivery lost', what]
    if (qos !== 1 && arrivals.length > named(routed, name).length) yield ['delivery arrived twice', what]
  }
  const routedOnce = routed.filter(({ name }) => named(routed, name).length === 1)
  yield* order('deliveries', alwaysAllowed(script, routedOnce), received)
  // The broker would take the next message with such an id for a duplicate.
  if (unreleased.size > 0) yield ['QoS 2 id left at the broker', `${[...unreleased]} of ${device.name}`]
}

function* subscriptions({ script, direct, proxied }, { script: device }) {
  if (!device.persistent) return
  const filters = ({ broker }) => [...broker.session(atBroker(script, device).id).filters.keys()].filter(isDrawn).sort()
  const isDrawn = (filter) => filter.includes('/from/')
  const expected = filters(direct).filter((filter) => verdictOn(script, filter) === 'allowed')
  if (String(filters(proxied)) !== String(expected))
    yield ['wrong subscriptions', `${device.name} has [${filters(proxied)}], not [${expected}]`]
}

function* wills({ direct, proxied }, device, index) {
  const leftWill = ({ broker }, { name }) => named(broker.published, `will of ${name}`).length > 0
  for (const connection of device.connections) {
    const { name, visit, ending, accepted, packets, socket, notNow, endedAt } = connection
    const twin = direct.devices[index].connections.find((each) => each.visit === visit)
    const published = leftWill(proxied, connection)
    if (ending === 'closed' || ending === 'refused') {
      if (published) yield ['will of a device that had not left', name]
    } else if (ending === 'disconnect') {
      // Without the proxy too, a quick reconnect can overtake the DISCONNECT.
      if (published && !leftWill(direct, twin)) yield ['will after a DISCONNECT', name]
    } else if (ending === 'hang-up' && packets.length === 1 && !socket.peer.wrote) {
      if (published) yield ['will of a device that was never connected', name]
    } else if (!published && leftWill(direct, twin)) {
      const wasIn = accepted || (packets.includes('publish') && !loginFailed(connection))
      const leftFirst = ending === 'hang-up' && endedAt + LEEWAY_MS.late < notNow.at(-1)?.from
      if (wasIn && (leftFirst || !retriesRanOut(connection))) yield ['will lost', name]
    }
  }
}

function* connections({ proxied }, device) {
  const accepted = proxied.broker.accepted.filter((each) => device.connections.includes(each))
  yield* order('CONNECTs', device.connections, accepted)
  for (const connection of device.connections) {
    const { name, ending, cause, released, strayAnswer } = connection
    if (ending === 'refused' && !loginFailed(connection)) yield ['login refused', name]
    if (ending === 'closed' && !retriesRanOut(connection)) yield ['live connection closed', `${name}: ${cause}`]
    if (accepted.includes(connection) && loginFailed(connection)) yield ['admitted without a verdict', name]
    if (cause === 'internal' || cause === 'protocol') yield [`${cause} error`, name]
    if (strayAnswer) yield ['answer to nothing', `${name}: ${strayAnswer}`]
    if (ending !== 'half-open' && outlastedDevice(connection) > LONGEST_AFTER_HANG_UP_MS + LEEWAY_MS.late)
      yield ['session outlasted its device', `${name}: by ${outlastedDevice(connection)} ms`]
    if (!released) yield ['session left', name]
  }
}

function* leftovers({ direct, proxied }) {
  if (!direct.cameToRest) yield ['the model is wrong', 'the run without a proxy never came to rest']
  if (!proxied.cameToRest) yield ['never at rest', 'something stayed unanswered, or a device never got in']
  if (proxied.sockets.some(({ closed }) => !closed)) yield ['link left', 'the proxy has not closed it']
  if (proxied.queued > 0) yield ['queue entry left', `${proxied.queued} in the order of connections`]
  for (const { callback } of proxied.timers) yield ['timer left', String(callback)]
}

export function failuresOf(runs) {
  const checks = [publishes, deliveries, subscriptions, wills, connections]
  const ofDevices = runs.proxied.devices.flatMap((device, index) => checks.map((check) => check(runs, device, index)))
  return [...ofDevices, leftovers(runs)].flatMap((found) => [...found]).map(([kind, detail]) => ({ kind, detail }))
}
