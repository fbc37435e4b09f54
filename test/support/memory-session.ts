import { Chain } from '../../src/chain/chain.ts'
import { Traffic } from '../../src/session/context.ts'
import { Devices } from '../../src/session/devices.ts'
import { Session } from '../../src/session/session.ts'
import { connack, connect, splitter } from './frames.ts'

/** Lets every promise that can settle do so. */
export const settle = () => new Promise(setImmediate)

/** A clock that moves only when told to. */
class ManualClock {
  time = 0
  timers = new Set()

  now() {
    return this.time
  }

  after(milliseconds, callback) {
    const timer = { due: this.time + milliseconds, callback, cancel: () => this.timers.delete(timer) }
    this.timers.add(timer)
    return timer
  }

  soon(callback) {
    this.after(0, callback)
  }

  async advance(milliseconds = 0) {
    const until = this.time + milliseconds
    for (;;) {
      await settle()
      const [timer] = [...this.timers].filter(({ due }) => due <= until).sort((a, b) => a.due - b.due)
      if (!timer) break
      this.time = Math.max(this.time, timer.due)
      timer.cancel()
      timer.callback()
    }
    this.time = until
  }
}

/** A link whose peer the test plays. `written` holds the packets that the session wrote. */
class ScriptedLink {
  written = []
  paused = false
  lagging = false
  ended = false
  #hungUp = false
  #closed = false
  #split = splitter((packet) => this.written.push(packet))

  attach(listener) {
    this.listener = listener
  }

  write(buffers) {
    if (!this.ended) for (const buffer of buffers) this.#split(Buffer.from(buffer))
    return !this.lagging
  }

  pause() {
    this.paused = true
  }

  resume() {
    this.paused = false
  }

  end() {
    this.ended = true
    if (this.#hungUp) queueMicrotask(() => this.destroy())
  }

  destroy() {
    this.ended = true
    this.hangUp()
    if (this.#closed) return
    this.#closed = true
    this.listener?.onClose()
  }

  send(...packets) {
    if (!this.#hungUp) this.listener.onData(Buffer.concat(packets))
  }

  drain() {
    if (!this.lagging) return
    this.lagging = false
    this.listener?.onDrain()
  }

  hangUp() {
    if (this.#hungUp) return
    this.#hungUp = true
    this.listener?.onEnd()
    if (this.ended) queueMicrotask(() => this.destroy())
  }

  take() {
    return this.written.splice(0)
  }
}

/** A proxy with no socket and no real time. `events` lists what its observer was told. */
export function memoryProxy(hooks = [], { timeout = 5000, denyAction = 'drop', ...slot } = {}) {
  const clock = new ManualClock()
  const events = []
  const brokers = new Map()
  const slots = [hooks].flat().map((hook, index) => ({ name: `hook${index}`, timeout, hook, ...slot }))
  const chain = new Chain(slots, clock, { fault: (_hook, _phase, error) => events.push(['fault', error]), waited() {} })
  const names = ['opened', 'denied', 'retrying', 'dropped', 'dialFailed', 'ended', 'released']
  const context = {
    chain,
    clock,
    denyAction,
    devices: new Devices(clock),
    observer: Object.fromEntries(names.map((name) => [name, (_, subject) => events.push([name, subject])])),
    traffic: { up: new Traffic(), down: new Traffic() },
    limits: {
      maxPacketSize: 2 ** 28 + 4,
      maxConnectSize: 2 ** 18,
      maxTopicLevels: 200,
      maxSubscriptions: 10_000,
      connectTimeout: 10_000,
    },
    brokerUrl: () => 'mqtt://broker',
    dial: async (peer) => brokers.get(peer),
  }

  /** One more connection. */
  function accept() {
    const [device, broker] = [new ScriptedLink(), new ScriptedLink()]
    const peer = { address: '127.0.0.1', port: 1, listener: 'mqtt://127.0.0.1:1883' }
    const session = new Session(context, peer)
    brokers.set(peer, broker)
    session.serve(device)
    return { session, clock, device, broker, events }
  }

  /** The same, after its handshake. */
  async function open({ answer, ...options } = {}) {
    const parts = accept()
    parts.device.send(connect({ id: 'a', ...options }))
    await settle()
    parts.broker.send(answer ?? connack(options))
    await settle()
    parts.device.take()
    parts.broker.take()
    return parts
  }

  return { context, clock, events, accept, open }
}

export const memorySession = (hooks, options) => memoryProxy(hooks, options).accept()

export const openSession = (hooks, { timeout, ...options } = {}) => memoryProxy(hooks, { timeout }).open(options)
