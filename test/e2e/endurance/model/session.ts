// One random life of a session, between a device and a broker that check all they get.
import assert from 'node:assert/strict'
import { memorySession, settle } from '../../../support/memory-session.ts'
import { Broker } from './broker.ts'
import { Device } from './device.ts'
import { plannedHook } from './hooks.ts'
import { allows, drawPlan, HOOK_TIMEOUT } from './plan.ts'

const STEPS = { act: 30, burst: 2, transmit: 30, answer: 14, settle: 12, wait: 8, lag: 2, catchUp: 3 }
const ORDERLY_ENDINGS = ['disconnect', 'hangUp', 'breakProtocol']
const ENDINGS = [...ORDERLY_ENDINGS, 'reset', 'kick', 'drain']

function drawSetup(random) {
  const version = random.pick([3, 4, 5, 5])
  const hooks = 1 + random.below(3)
  const denyAction = random.oneIn(8) ? 'disconnect' : 'drop'
  return {
    version,
    hooks,
    denyAction,
    lenient: random.oneIn(10),
    prefix: random.pick(['', 't/ä/']),
    keepAlive: random.pick([0, 2, 60]),
    exchange: version === 5 && random.oneIn(5),
    sessionPresent: random.oneIn(2),
    connect: drawPlan(random, hooks, { lenient: !random.oneIn(8) }),
    session: drawPlan(random, hooks, { lenient: !random.oneIn(8) }),
    dial: random.weighted({ quick: 30, slow: 10, failing: 1, never: 1 }),
    brokerRefuses: random.oneIn(20),
    expiry: random.oneIn(20) ? 1 + random.below(5000) : random.pick([0, 1e9]),
    kicks: random.oneIn(8) ? random.pick([10, 200]) : 0,
    observed: random.oneIn(2),
    tapped: random.oneIn(3),
    steps: random.pick([10, 60, 150, 300]),
    endingOdds: random.pick([0, 0, 40, 200]),
  }
}

class World {
  subjects = []
  /** Each cause that the session has been given to end, as the party behind it. */
  causes = new Set()
  #problems = []
  #ownTimers = new Set()

  constructor(random, note) {
    const setup = drawSetup(random)
    Object.assign(this, { random, setup, note })
    note(JSON.stringify(setup))
    this.hooks = Array.from({ length: setup.hooks }, (_, slot) => plannedHook(this, slot))
    // Asking again spans connections, and is the simulation's subject.
    const options = { timeout: HOOK_TIMEOUT, onFault: 'refuse', denyAction: setup.denyAction }
    const { session, clock, events, device, broker } = memorySession(
      this.hooks.map(({ hook }) => hook),
      options,
    )
    Object.assign(this, { session, clock, events })
    this.device = new Device(this, 'device', device)
    this.broker = new Broker(this, 'broker', broker)
    this.device.other = this.broker
    this.broker.other = this.device
    this.peers = [this.device, this.broker]
    const after = clock.after.bind(clock)
    clock.after = (milliseconds, callback) => Object.assign(after(milliseconds, callback), { milliseconds })
    session.context.dial = () => this.#dial()
    if (setup.tapped) session.context.tap = { packet() {}, note() {}, ended() {} }
    const admitted = allows(setup.connect) && allows(setup.session) && ['quick', 'slow'].includes(setup.dial)
    if (!admitted || (setup.expiry > 0 && setup.expiry < 1e9)) this.ending('proxy', 'the setup')
  }

  sleep = (milliseconds) => new Promise((resolve) => this.#ownTimers.add(this.clock.after(milliseconds, resolve)))

  /** For checks inside hooks, whose exceptions the session would swallow. */
  check(assertions) {
    try {
      assertions()
    } catch (error) {
      this.#problems.push(error)
    }
  }

  ending(party, why) {
    this.note(`the ${party} ends it by ${why}`)
    this.causes.add(party)
    this.brokeProtocol ||= why === 'a malformed packet'
  }

  told(name) {
    return this.events.filter(([event]) => event === name).map(([, subject]) => subject)
  }

  get opened() {
    return this.told('opened').length > 0
  }

  async #dial() {
    const { dial } = this.setup
    if (dial === 'never') await new Promise(() => {})
    if (dial !== 'quick') await this.sleep(this.random.below(400))
    if (dial === 'failing') throw new Error('no broker')
    this.dialed = true
    return this.broker.link
  }

  async step() {
    const { random, setup } = this
    const peer = random.pick(this.peers)
    if (setup.endingOdds && random.oneIn(setup.endingOdds)) this.end(random.pick(ENDINGS), peer)
    const step = random.weighted(STEPS)
    if (step === 'act' || step === 'burst') {
      for (let count = step === 'act' ? 1 : random.below(20); count > 0; count--) if (peer.ready) peer.act()
    } else if (step === 'transmit') peer.transmit(random.pick([1, 1 + random.below(40), 65_536, 65_536]))
    else if (step === 'answer') peer.answer(1 + random.below(6))
    else if (step === 'settle') await settle()
    else if (step === 'wait') await this.#wait(random.oneIn(40) ? 4000 : random.pick([0, 20, 250]))
    else if (step === 'catchUp') peer.link.drain()
    else this.lagged = peer.link.lagging = true
    if (step === 'lag' || step === 'catchUp') this.note(`${peer.name}: ${step}`)
    this.#look()
  }

  #wait(milliseconds) {
    this.note(`${milliseconds} ms pass`)
    return this.clock.advance(milliseconds)
  }

  end(how, peer) {
    if (how === 'kick') {
      this.ending('proxy', 'a kick')
      this.session.disconnect('kicked')
    } else if (how === 'drain') {
      this.ending('proxy', 'a drain')
      this.draining = true
      const discard = this.random.oneIn(2)
      this.discardsWill ||= discard
      this.session.drain(discard)
    } else if (how === 'reset' && peer.link.listener) {
      this.ending('network', `a reset of the ${peer.name}`)
      peer.wasReset = true
      peer.link.destroy()
    } else if (how === 'hangUp' || how === 'breakProtocol' || (how === 'disconnect' && peer.ready)) peer[how]()
  }

  /** What has to hold at every moment. Returns whether a peer got anything. */
  #look() {
    const moved = this.peers.map((peer) => peer.read()).includes(true)
    if (this.#problems.length > 0) throw this.#problems[0]
    if (this.session.closed) {
      const isOfHook = (timer) => this.#ownTimers.has(timer) || [0, HOOK_TIMEOUT].includes(timer.milliseconds)
      assert.ok([...this.clock.timers].every(isOfHook), 'a closed session has a timer')
    }
    return moved
  }

  /** Lets the peers read, answer and send all, until nothing has moved for longer than any hook takes. */
  async rest() {
    const activity = () => this.hooks.reduce((sum, { calls }) => sum + calls.length, 0)
    for (let still = 0, rounds = 0; still < 2; rounds++) {
      assert.ok(rounds < 5000, 'the session never comes to rest')
      const before = activity()
      let moved = false
      for (const peer of this.peers) {
        peer.link.drain()
        moved = [peer.answer(), peer.transmit(65_536)].includes(true) || moved
      }
      await this.clock.advance(moved ? 0 : 2 * HOOK_TIMEOUT)
      still = this.#look() || moved || activity() !== before ? 0 : still + 1
    }
    if (!this.opened && !this.session.closed && this.clock.time < 1e6) await this.#wait(10_000).then(() => this.rest())
  }
}

function checkAtRest(world) {
  const { device, broker, causes, session, setup } = world
  const [ending] = world.told('ended')
  assert.notEqual(ending?.cause, 'internal', ending?.error?.stack)
  assert.ok(ending?.cause !== 'protocol' || world.brokeProtocol, `a valid stream was refused: ${ending?.reason}`)
  const stalled = world.lagged && ending?.cause === 'timeout'
  if (stalled || (!world.opened && ending && world.clock.time >= 10_000)) causes.add('clock')
  const endsByItself = causes.size > 0 && !(setup.expiry > world.clock.time) && !world.draining
  if (endsByItself) assert.ok(session.closed, 'the session outlives its end')
  if (session.closed) assert.ok(causes.size > 0, `the session ended for no reason: ${ending.reason}`)
  for (const peer of world.peers) {
    const nobodyElseEnded = [...causes].every((party) => party === peer.name)
    if (nobodyElseEnded && world.opened) assert.equal(peer.owed.length, 0, `a packet of the ${peer.name} was lost`)
  }
  if (causes.size > 0) return
  assert.deepEqual([device.connack, device.pings, device.open.size, broker.open.size], [0, 0, 0, 0], 'all is answered')
  for (const { plan, allowed, answer, observed } of setup.observed ? world.subjects : []) {
    if (plan && !answer) assert.equal(observed, allowed ? setup.hooks : 0, 'the calls of onPublish and onDeliver')
  }
}

function checkEnded(world) {
  const { session, device, broker, opened } = world
  assert.deepEqual([world.told('ended').length, world.told('released').length], [1, 1], 'ended and released, once')
  assert.equal(world.events.filter(([name]) => name !== 'fault').at(-1)[0], 'released', 'the release comes last')
  assert.equal(world.clock.timers.size, 0, 'a timer is left')
  assert.ok(device.link.ended && (broker.link.ended || !world.dialed), 'a link is left open')
  const ends = [...(opened ? ['onConnect', 'onDisconnect'] : []), ...(session.identified ? ['onEnd'] : [])]
  for (const { calls } of world.hooks) {
    assert.deepEqual(
      calls.filter((phase) => /^on(Connect|Disconnect|End)$/.test(phase)),
      ends,
    )
    assert.equal(calls.at(-1), ends.at(-1), 'onEnd comes last')
  }
  const leavesWill = broker.holdsWill && !broker.dismissed && !broker.wasReset && !world.setup.brokerRefuses
  assert.ok(opened || !leavesWill, 'a client that was never connected leaves a will')
}

export async function sessionModel(random, note) {
  const world = new World(random, note)
  world.device.connect()
  for (let step = 0; step < world.setup.steps; step++) await world.step()
  if (random.oneIn(4)) world.end(random.pick(ORDERLY_ENDINGS), random.pick(world.peers))
  await world.rest()
  checkAtRest(world)
  if (!world.session.closed) {
    const how = random.pick(['hangUp', 'reset', 'kick', 'drain'])
    world.end(how, random.pick(world.peers))
    await world.clock.advance(3000)
    await world.rest()
  }
  checkEnded(world)
  return world.opened ? world.told('ended')[0].cause : 'never open'
}
