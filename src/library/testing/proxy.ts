// Wires the real chain, policy and sessions to devices and a broker in memory.
import { Chain } from '../../chain/chain.ts'
import type { Peer } from '../../chain/client.ts'
import type { Hook } from '../../chain/hook.ts'
import { loadHooks } from '../../config/hook-loader.ts'
import { HookMetrics } from '../../observe/hook-metrics.ts'
import { safeLogger } from '../../observe/log/logger.ts'
import { createPolicy, type Policy } from '../../policy/built-ins.ts'
import { type Clock, systemClock } from '../../runtime/clock.ts'
import { type SessionContext, Traffic } from '../../session/context.ts'
import { Devices } from '../../session/devices.ts'
import { Session } from '../../session/session.ts'
import { Sessions } from '../../session/sessions.ts'
import { messagingOver } from '../messaging/index.ts'
import type { Outbox } from '../messaging/publishers.ts'
import { BrokerEnd } from './broker.ts'
import { testConfig, URL_IN_MEMORY } from './config.ts'
import { DeviceEnd, driveDevice } from './device.ts'
import { testMessage } from './endpoint.ts'
import { admitByAttributes } from './logged-in.ts'
import type { TestProxy, TestProxyOptions } from './types.ts'

const FIRST_PORT = 49_152
const LINGER_MS = 500

// Taken now, so that the kit runs on under a test's fake timers. Timeouts are left to those.
const { setImmediate: realImmediate } = globalThis
/** The links pass bytes in microtasks, so by the next turn all that could move has. */
const nextTurn = () => new Promise<void>((resolve) => realImmediate(resolve))

/** A clock that calls `moved` after each of its timers. */
function watchedClock(moved: () => void): Clock {
  const watched = (callback: () => void) => (): void => {
    callback()
    moved()
  }
  return {
    now: systemClock.now,
    after: (milliseconds, callback) => systemClock.after(milliseconds, watched(callback)),
    soon: (callback) => void realImmediate(watched(callback)),
  }
}

/** A proxy without sockets, for testing hooks under any test runner. A bad config rejects with a ConfigError. */
export async function createTestProxy(options: TestProxyOptions = {}): Promise<TestProxy> {
  const { hooks = [] } = options
  const loaded = testConfig(options)
  const { config } = loaded
  const seen: Pick<TestProxy, 'published' | 'denials' | 'faults' | 'logs'> = {
    published: [],
    denials: [],
    faults: [],
    logs: [],
  }
  const log = safeLogger({ level: 'trace', timestamp: false }, (line) => seen.logs.push(JSON.parse(line)))
  const metrics = new HookMetrics()
  const waiting: (() => void)[] = []
  const moved = (): void => {
    for (const wake of waiting.splice(0)) wake()
  }
  const clock = watchedClock(moved)
  const sessions = new Sessions(clock)
  const devices = new Map<Peer, { end: DeviceEnd; session: Session }>()
  const attributesByPort = new Map<number, Record<string, unknown> | undefined>()
  let policy: Policy | undefined
  let chain: Chain | undefined
  let streamHook: Hook | undefined
  let closing: Promise<void> | undefined

  const outbox: Outbox = {
    async publish({ topic, qos, retain, properties = {} }, payload) {
      // Behind the packet that a hook is answering with this.
      await nextTurn()
      seen.published.push(testMessage({ topic, payload, qos, retain }, properties))
    },
    async close() {},
  }
  const service = messagingOver(outbox, {
    config,
    broker: config.broker,
    log,
    observe(hook) {
      streamHook = hook
      chain?.replace(chain.size - 1, hook)
    },
    dropped() {},
  })

  async function startChain(): Promise<Chain> {
    const userHooks = await loadHooks(loaded, hooks, (hook) => ({
      log: log.child({ hook }),
      proxy: service.messaging,
      metrics: metrics.api,
    }))
    const brokerOf = (url: string) => config.listeners.find((each) => each.url === url)?.broker ?? config.broker
    const clients = (slot: number) => [...sessions.identified()].map(({ client }) => client.view(slot))
    policy = createPolicy({ log, userHooks, clients, brokerOf })
    chain = new Chain([...policy.slots, { name: 'stream', hook: streamHook }], clock, {
      fault: (hook, phase, error) => seen.faults.push({ hook, phase, error }),
      waited: moved,
    })
    const commit = await policy.prepare(loaded)
    commit(chain)
    const authSlot = policy.slots.findIndex(({ name }) => name === 'auth')
    admitByAttributes(chain, authSlot, config.auth !== undefined, ({ port }) => attributesByPort.get(port))
    return chain
  }

  async function stop(): Promise<void> {
    sessions.close(false)
    await sessions.gone(LINGER_MS)
    service.endStreams()
    await nextTurn()
    await chain?.close()
    await policy?.close()
    await service.close()
  }

  const context: SessionContext = {
    chain: await startChain().catch(async (error) => {
      await stop()
      throw error
    }),
    clock,
    devices: new Devices(clock),
    traffic: { up: new Traffic(), down: new Traffic() },
    denyAction: config.denyAction,
    limits: config.limits,
    tap: undefined,
    brokerUrl: () => URL_IN_MEMORY,
    async dial(peer) {
      moved()
      const broker = new BrokerEnd(seen.published)
      const device = devices.get(peer)
      if (device) device.end.broker = broker
      return broker.link
    },
    observer: {
      opened() {},
      retrying() {},
      dropped() {},
      dialFailed() {},
      denied({ peer }, denial) {
        seen.denials.push(denial)
        devices.get(peer)?.end.denials.push(denial)
      },
      ended() {
        sessions.ended()
        moved()
      },
      released: (session) => sessions.released(session),
    },
  }

  async function settle(concerned: Session[]): Promise<void> {
    for (;;) {
      await nextTurn()
      if (concerned.some(({ busy }) => busy)) await new Promise<void>((resolve) => waiting.push(resolve))
      else if (service.busy) await service.idle()
      else return
    }
  }

  await settle([])
  return {
    ...service.messaging,
    ...seen,
    async connect({ address = '127.0.0.1', certificate, headers, query, attributes, listener, ...hello } = {}) {
      if (closing) throw new Error('the test proxy has closed')
      const through =
        listener === undefined ? config.listeners[0] : config.listeners.find(({ name }) => name === listener)
      if (!through) throw new TypeError(`the config has no listener named "${listener}"`)
      const port = FIRST_PORT + devices.size
      const peer = { address, port, listener: through.url, listenerName: through.name, certificate, headers, query }
      attributesByPort.set(port, attributes)
      const device = { end: new DeviceEnd(), session: new Session(context, peer) }
      devices.set(peer, device)
      sessions.add(device.session)
      device.session.serve(device.end.link)
      return driveDevice(device.end, { ...hello, id: hello.id ?? `device-${devices.size}` }, () =>
        settle([device.session]),
      )
    },
    metrics: () =>
      metrics.text((_, error) => {
        throw error
      }),
    settle: () => settle([...devices.values()].map(({ session }) => session)),
    close() {
      closing ??= stop()
      return closing
    },
  }
}
