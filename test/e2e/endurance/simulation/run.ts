import { Random } from '../random.ts'
import { Broker } from './broker.ts'
import { Device } from './device.ts'
import { socketPair } from './network.ts'
import { configOf, hooksOf } from './policy.ts'
import { startProxy } from './proxy.ts'
import { atBroker, BYSTANDER } from './script.ts'
import { serve, watchAcl } from './service.ts'
import { Time } from './time.ts'

const LONGEST_RUN_MS = 300_000
const AFTERMATH_MS = 120_000

function describe({ cmd, messageId, qos, dup, payload, topic, subscriptions, granted, reasonCode, returnCode }) {
  const code = reasonCode || returnCode || granted?.[0]
  const message = cmd === 'publish' && `${payload} ${topic} QoS ${qos}${dup ? ' dup' : ''}`
  const parts = [cmd, messageId && `id ${messageId}`, message, subscriptions?.[0].topic, code && `code ${code}`]
  return parts.filter(Boolean).join(' ')
}

async function throughProxy(world, broker, sockets) {
  const { script, time, random, note } = world
  const connections = []
  const connectionAt = (port) => connections[port - 1]
  const [first, ...reloads] = script.configs
  serve(world)
  const proxy = await startProxy({
    config: configOf(script, first),
    hooks: hooksOf({ ...world, connectionAt }),
    watchAcl: (hook) => (script.service ? watchAcl(hook, { ...world, connectionAt }) : hook),
    async dial(port) {
      await time.sleep(random.pick([1, 1, 2, 30]))
      const [near, far] = socketPair(time)
      sockets.push(near)
      broker.accept(far, connectionAt(port))
      return near
    },
    ended(port, { cause, reason }) {
      note(connectionAt(port), `proxy ends the session: ${cause}, ${reason}`)
      Object.assign(connectionAt(port), { cause, sessionEndedAt: time.now })
    },
    released: (port) => Object.assign(connectionAt(port), { released: true }),
  })
  for (const config of reloads) time.after(config.at, () => proxy.reload(configOf(script, config)))
  return {
    queued: proxy.queued,
    accept(socket, connection) {
      sockets.push(socket)
      proxy.accept(socket, connections.push(connection))
    },
  }
}

/** Plays a script, with the proxy or without, and resolves to what everyone saw. */
export function run(script, { proxied }) {
  const time = new Time()
  const events = []
  const note = (connection, text, packet) => events.push({ at: time.now, connection, text, packet })
  const world = { script, time, random: new Random(script.seed), note, over: false }
  const broker = new Broker(world)
  /** The proxy's ends. */
  const sockets = []

  return time.during(async () => {
    const proxy = proxied ? await throughProxy(world, broker, sockets) : undefined
    const server = proxy ?? broker
    world.dial = (connection) => {
      const [near, far] = socketPair(time)
      server.accept(far, connection)
      return near
    }
    const devices = [...script.devices, ...(script.hasBystander ? [BYSTANDER] : [])].map((device) => {
      const { id, prefix } = atBroker(script, device)
      if (device.persistent) {
        for (const { at, name, topic, qos } of device.commands) {
          broker.session(id).filters.set(prefix + topic, 2)
          time.after(at, () => broker.publish({ topic: prefix + topic, payload: name, qos }))
        }
      }
      return new Device(world, device, proxied ? { id: device.id, prefix: '' } : { id, prefix })
    })
    const lastCommand = Math.max(0, ...script.devices.flatMap(({ commands }) => commands.map(({ at }) => at)))
    time.after(lastCommand + 1, () => {})
    const atRest = () =>
      time.now > lastCommand &&
      devices.every((device) => device.atRest) &&
      [...broker.sessions.values()].every(({ unacknowledged }) => unacknowledged.size === 0)

    for (const device of devices) void device.live()
    await time.run(LONGEST_RUN_MS, atRest)
    const cameToRest = atRest()
    world.over = true
    for (const device of devices) device.wake()
    await time.run(AFTERMATH_MS)
    const trace = () =>
      events.map(({ at, connection, text, packet }) =>
        [String(at).padStart(7), connection.name, text, packet ? describe(packet) : ''].join(' '),
      )
    return { devices, broker, cameToRest, sockets, timers: time.proxyTimers, queued: proxy?.queued(), trace }
  })
}
