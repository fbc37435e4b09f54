// Wires the real chain, policy and sessions as src/proxy.ts does. No other file of the simulation knows their insides.
import { pino } from 'pino'
import { Chain } from '../../../../src/chain/chain.ts'
import { loadHooks } from '../../../../src/config/hook-loader.ts'
import { loadConfig } from '../../../../src/config/load.ts'
import { createPolicy } from '../../../../src/policy/built-ins.ts'
import { systemClock as clock } from '../../../../src/runtime/clock.ts'
import { Traffic } from '../../../../src/session/context.ts'
import { Devices } from '../../../../src/session/devices.ts'
import { Session } from '../../../../src/session/session.ts'
import { Sessions } from '../../../../src/session/sessions.ts'

const URL_IN_MEMORY = 'mqtt://in-memory.invalid'
const log = pino({ enabled: false }, { write() {} })
const load = (values) =>
  loadConfig({ values: { ...values, listeners: [{ url: URL_IN_MEMORY }], broker: { url: URL_IN_MEMORY } }, env: {} })

/** A connection is known by its port. `dial`, `ended` and `released` are called with that. */
export async function startProxy({ config, hooks, watchAcl, dial, ended, released }) {
  const loaded = load(config)
  const sessions = new Sessions(clock)
  const policy = createPolicy({
    log,
    userHooks: await loadHooks(loaded, hooks, () => ({ log })),
    clients: (slot) => [...sessions.identified()].map(({ client }) => client.view(slot)),
    brokerOf: () => loaded.config.broker,
  })
  const chain = new Chain(policy.slots, clock, { fault() {}, waited() {} })
  const commit = await policy.prepare(loaded)
  const aclSlot = policy.slots.findIndex(({ name }) => name === 'acl')
  const watched = { replace: (slot, hook) => chain.replace(slot, slot === aclSlot ? watchAcl(hook) : hook) }
  commit(watched)
  const context = {
    chain,
    clock,
    devices: new Devices(clock),
    traffic: { up: new Traffic(), down: new Traffic() },
    denyAction: loaded.config.denyAction,
    limits: loaded.config.limits,
    tap: undefined,
    brokerUrl: () => URL_IN_MEMORY,
    dial: ({ port }) => dial(port),
    observer: {
      opened() {},
      denied() {},
      retrying() {},
      dropped() {},
      dialFailed() {},
      ended(session, ending) {
        sessions.ended()
        ended(session.peer.port, ending)
      },
      released(session) {
        sessions.released(session)
        released(session.peer.port)
      },
    },
  }
  return {
    accept(link, port) {
      const session = new Session(context, { address: '127.0.0.1', port, listener: URL_IN_MEMORY })
      sessions.add(session)
      session.serve(link)
    },
    async reload(values) {
      const next = load(values)
      const commit = await policy.prepare(next)
      context.limits = next.config.limits
      commit(watched)
      await sessions.review()
    },
    queued: () => context.devices.order.size,
  }
}
