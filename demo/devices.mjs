// The simulated fleet: ordinary MQTT.js clients, which know nothing of the proxy.
import { randomBytes } from 'node:crypto'
import { connect } from 'mqtt'
import { runEdgeNode } from './sparkplug.mjs'

/** A value that swings around `middle`, with some noise. */
function reading(middle, swing, digits = 1) {
  const phase = Math.random() * 2 * Math.PI
  return () => Number((middle + swing * (Math.sin(phase + Date.now() / 20_000) + Math.random() / 5)).toFixed(digits))
}

const pump = () => ({ celsius: reading(61, 4), bar: reading(4.2, 0.5, 2), rpm: reading(1450, 40, 0) })
const freezer = () => ({ celsius: reading(-19, 1.5), humidity: reading(42, 5, 0) })
const truck = () => ({
  celsius: reading(4, 1),
  kmh: reading(62, 20, 0),
  lat: reading(52.37, 0.02, 4),
  lon: reading(4.89, 0.03, 4),
})

const DEVICES = [
  { tenant: 'acme', id: 'pump-1', sensors: pump(), everyMs: 200, vibrates: true },
  { tenant: 'acme', id: 'pump-2', sensors: pump(), everyMs: 350 },
  {
    tenant: 'acme',
    id: 'boiler-1',
    sensors: { celsius: reading(88, 6), bar: reading(1.8, 0.2, 2) },
    everyMs: 900,
    qos: 1,
  },
  { tenant: 'acme', id: 'pump-7', sensors: pump(), everyMs: 800, misbehaves: true },
  // The same id as one of acme's, and neither notices the other.
  { tenant: 'globex', id: 'pump-1', sensors: pump(), everyMs: 500 },
  { tenant: 'globex', id: 'freezer-1', sensors: freezer(), everyMs: 700 },
  { tenant: 'globex', id: 'freezer-2', sensors: freezer(), everyMs: 1100 },
  { tenant: 'globex', id: 'truck-12', sensors: truck(), everyMs: 300 },
]
const TENANTS = ['acme', 'globex']

export const USERNAMES = [
  ...DEVICES.map(({ id, tenant }) => `${id}@${tenant}`),
  ...TENANTS.map((tenant) => `dashboard@${tenant}`),
  ...['gateway-1@acme', 'display@acme', 'valve-4@acme', 'meter-3@globex', 'door-2@globex'],
]

const ignore = () => {}

class Fleet {
  #url
  #password
  #clients = new Set()
  #timers = new Set()

  constructor(url, password) {
    this.#url = url
    this.#password = password
  }

  join(id, tenant, options = {}) {
    const login = { clientId: id, username: `${id}@${tenant}`, password: this.#password }
    const client = connect(this.#url, {
      ...login,
      keepalive: 30,
      reconnectPeriod: 5000,
      resubscribe: false,
      ...options,
    })
    this.#clients.add(client)
    return client.on('error', ignore).on('end', () => this.#clients.delete(client))
  }

  /** Acts again and again while the client is connected, at a pace that drifts, so that the charts have a shape. */
  repeat(client, everyMs, act) {
    const pace = 1 + 0.35 * Math.sin(Date.now() / 6000) + 0.2 * (Math.random() - 0.5)
    const timer = setTimeout(() => {
      this.#timers.delete(timer)
      if (client.connected) act()
      this.repeat(client, everyMs, act)
    }, everyMs * pace)
    this.#timers.add(timer)
  }

  stop() {
    for (const timer of this.#timers) clearTimeout(timer)
    for (const client of this.#clients) client.end(true)
  }
}

function misbehave(fleet, client, { id, tenant }) {
  const telemetry = `devices/${id}/telemetry`
  const misdeeds = [
    () => client.publish('firmware/pump/latest', randomBytes(48)),
    () => client.publish('devices/pump-1/commands', '{"set":"rpm","to":0}'),
    () => client.publish(telemetry, '{"celsius":"ERR","bar":0}'),
    () => client.subscribe('#', ignore),
    () => client.publish(telemetry, '{"celsius":60.2}', { retain: true }),
    () => {
      const guess = fleet.join(id, tenant, { username: `dashboard@${tenant}`, password: 'admin', reconnectPeriod: 0 })
      guess.on('close', () => guess.end(true))
    },
  ]
  let turn = 0
  fleet.repeat(client, 900, () => misdeeds[turn++ % misdeeds.length]())
}

function runDevice(fleet, device) {
  const { id, tenant, sensors, everyMs, qos = 0 } = device
  const topic = (name) => `devices/${id}/${name}`
  const client = fleet.join(id, tenant, { will: { topic: topic('status'), payload: 'offline', retain: true } })
  const announce = () => client.publish(topic('status'), 'online', { retain: true })
  client.on('connect', () => announce().subscribe(topic('commands'), { qos: 1 }, ignore))
  fleet.repeat(client, 15_000, announce)
  fleet.repeat(client, everyMs, () => {
    const values = Object.entries(sensors).map(([name, read]) => [name, read()])
    client.publish(topic('telemetry'), JSON.stringify(Object.fromEntries(values)), { qos })
  })
  if (device.vibrates) fleet.repeat(client, 2500, () => client.publish(topic('vibration'), randomBytes(64)))
  if (device.misbehaves) misbehave(fleet, client, device)
}

function runDashboard(fleet, tenant) {
  const client = fleet.join('dashboard', tenant)
  const watched = tenant === 'acme' ? 'devices/+/telemetry' : 'devices/truck-12/telemetry'
  client.on('connect', () => client.subscribe([watched, 'devices/+/status'], ignore))
  const rpm = reading(1450, 50, 0)
  fleet.repeat(client, 4000, () => {
    client.publish('devices/pump-1/commands', JSON.stringify({ set: 'rpm', to: rpm() }), { qos: 1 })
  })
}

/** Each has one fault for `mproxy doctor` to find. */
function runSickDevices(fleet) {
  // Two meters were flashed from one image.
  for (const kwh of [reading(310, 5), reading(870, 5)]) {
    const meter = fleet.join('meter-3', 'globex', { reconnectPeriod: 1200 })
    meter.on('connect', () => meter.publish('devices/meter-3/status', JSON.stringify({ kwh: kwh() })))
  }
  const display = fleet.join('display', 'acme')
  display.on('connect', () => display.subscribe('devices/boiler-1/Telemetry', ignore))
  fleet.join('valve-4', 'acme', { password: 'last-year', reconnectPeriod: 2000, reconnectOnConnackError: true })
  // It crashes after its first message.
  const door = fleet.join('door-2', 'globex', { reconnectPeriod: 900 })
  door.on('connect', () => door.publish('devices/door-2/status', 'open', { qos: 1 }, () => door.stream.destroy()))
}

/** Starts all clients. Those that are kicked come back after five seconds. */
export function startFleet(url, password) {
  const fleet = new Fleet(url, password)
  for (const device of DEVICES) runDevice(fleet, device)
  for (const tenant of TENANTS) runDashboard(fleet, tenant)
  runEdgeNode(fleet, 'gateway-1', 'acme', { 'Tank/Level': reading(72, 9), 'Line/Speed': reading(1.4, 0.2, 2) })
  runSickDevices(fleet)
  return fleet
}
