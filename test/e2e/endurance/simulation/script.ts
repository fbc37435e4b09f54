// Draws all that happens in a run, as plain data. Times are in milliseconds.
import { Random } from '../random.ts'

/** A topic's first level says what the policy does with it. `reloaded` is allowed or not as the config in force says. */
const LEVELS = { open: 14, reloaded: 2, 'acl-denies': 1, 'hook-denies': 1, 'hook-throws': 1 }

export function drawScript(seed) {
  const random = new Random(seed)
  const tenants = random.oneIn(2)
  const count = 1 + random.below(3)
  const drawConfig = () => ({
    allowsReloaded: random.oneIn(2),
    limits: random.pick([
      {},
      {},
      { client: { messagesPerSecond: random.pick([2, 5, 50]) } },
      { [tenants ? 'tenant' : 'client']: { messagesPerSecond: 5 } },
    ]),
  })
  const moment = () => random.below(random.pick([100, 2000, 6000]))
  let messages = 0
  // At most one message is such that the hook can never judge it, though it judges all others.
  const unjudgeable = random.oneIn(6) ? 1 + random.below(12) : undefined
  const drawMessage = (name) => ({
    name: `m${++messages}`,
    topic: `${messages === unjudgeable ? 'unjudgeable' : random.weighted(LEVELS)}/${name}`,
    qos: random.pick([0, 1, 1, 2, 2]),
  })

  function drawAction(name) {
    const delay = random.pick([0, 0, 0, 0, 3, 40, 400])
    if (!random.oneIn(7)) return { delay, ...drawMessage(`from/${name}`) }
    const level = random.weighted({ open: 4, 'acl-denies': 1, 'hook-denies': 1 })
    return { delay, filter: `${level}/from/d${random.below(count)}`, qos: random.below(3) }
  }

  /** A visit is one connection, unless the other side refuses or closes it: then the device goes on in another. */
  const drawVisit = (name) => ({
    pause: random.pick([2, 2, 5, 30, 300, 2500]),
    pipelined: random.oneIn(3),
    will: !random.oneIn(3),
    loginDelay: random.pick([0, 0, 0, 10, 200, 1500]),
    actions: random.list(0, random.pick([1, 3, 8]), () => drawAction(name)),
    awaitsAnswers: random.oneIn(3),
    stay: random.pick([0, 0, 0, 10, 500]),
    ending: random.weighted({ disconnect: 3, 'hang-up': 2, 'half-open': 1 }),
  })

  /** More than a low rate lets through in the time that a session may outlast its device. */
  function drawFlood(name) {
    const actions = random.list(90, 90, () => ({ delay: 0, ...drawMessage(name), topic: `open/${name}`, qos: 0 }))
    return [
      { ...drawVisit(name), actions, ending: 'hang-up' },
      { ...drawVisit(name), pause: random.pick([2, 50_000]) },
    ]
  }

  function drawDevice(index) {
    const name = `d${index}`
    const visits = [...random.list(1, 5, () => drawVisit(name)), ...(random.oneIn(30) ? drawFlood(name) : [])]
    return {
      name,
      // The first two are different devices with one client id, where tenants keep them apart.
      id: tenants && index === 1 ? 'd0' : name,
      username: index === 1 ? 'globex' : 'acme',
      version: random.pick([4, 5]),
      persistent: !random.oneIn(3),
      keepalive: random.pick([0, 5, 60]),
      commands: random.list(0, 6, () => ({ at: moment(), ...drawMessage(`to/${name}`) })),
      // The last visit lasts until the whole run is at rest.
      visits: [...visits, { ...drawVisit(name), ending: 'disconnect' }],
    }
  }

  const drawService = () => ({
    cache: random.pick(['0s', '300ms', '1m']),
    delays: random.pick([[1], [1, 1, 20]]),
    outages: random.list(0, 2, () => ({
      at: moment(),
      lasts: random.pick([50, 500, 5000, 30_000]),
      form: random.pick(['status', 'timeout', 'network error']),
    })),
  })

  return {
    seed,
    tenants,
    hasBystander: unjudgeable !== undefined,
    configs: [0, ...random.list(0, 2, moment).sort((a, b) => a - b)].map((at) => ({ at, ...drawConfig() })),
    hookDelays: random.pick([[0], [0, 0, 20], [20], [0, 1, 5, 150]]),
    outages: random.list(0, random.pick([0, 1, 2]), () => ({
      at: moment(),
      lasts: random.pick([50, 500, 500, 5000, 15_000]),
      form: random.pick(['deny', 'timeout', 'network error']),
      affectsLogins: random.oneIn(2),
    })),
    devices: random.list(count, count, drawDevice),
    service: random.oneIn(3) ? drawService() : undefined,
  }
}

/** It publishes to itself every second, so that the proxy can tell one failing message from an outage. */
export const BYSTANDER = {
  name: 'bystander',
  id: 'bystander',
  username: 'initech',
  version: 4,
  keepalive: 0,
  commands: [],
  heartbeat: 'open/heartbeat',
  visits: [{ pause: 0, loginDelay: 0, actions: [{ filter: 'open/heartbeat', qos: 0 }], ending: 'disconnect' }],
}

/** How the broker knows a device. Without a proxy, the device uses these itself. */
export const atBroker = ({ tenants }, { id, username }) =>
  tenants ? { id: `${username}:${id}`, prefix: `tenants/${username}/` } : { id, prefix: '' }

export const levelOf = (topic) => topic.replace(/^tenants\/\w+\//, '').split('/')[0]

/** `allowed` or `refused` where that holds from this moment on, and `either` where a reload is still to change it. */
export function verdictOn({ configs }, topic, since = 0) {
  const level = levelOf(topic)
  if (level !== 'reloaded') return level === 'open' ? 'allowed' : 'refused'
  const inForce = configs.filter((_, index) => !(configs[index + 1]?.at < since))
  if (inForce.every(({ allowsReloaded }) => allowsReloaded)) return 'allowed'
  return inForce.some(({ allowsReloaded }) => allowsReloaded) ? 'either' : 'refused'
}
