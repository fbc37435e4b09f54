import { type Decision, type NotNow, refused } from '../chain/decision.ts'
import { type Denial, denial, deny } from '../chain/refusal.ts'
import type { Step } from '../chain/steps.ts'
import type { Frame } from '../wire/framer.ts'
import { Properties, Property } from '../wire/properties.ts'
import { protocolError, Reason, WireError } from '../wire/protocol.ts'
import { PublishView } from '../wire/publish.ts'
import { TopicReader } from '../wire/topic-name.ts'
import { Acknowledgements } from './acknowledgements.ts'
import { Aliases } from './aliases.ts'
import { publishCode } from './codes.ts'
import { tooDeep } from './denials.ts'
import type { Closer } from './ending.ts'
import type { Environment } from './environment.ts'
import { HookMessage } from './message.ts'
import type { Pipeline } from './pipeline.ts'
import { PublishWriter } from './publish-writer.ts'
import type { Resends } from './resends.ts'
import { Retry } from './retry.ts'

// The topic may be another tenant's, so hooks are not told it.
const OUTSIDE = refused(denial('receive', undefined, 'tenants', deny('the topic is outside the prefix')))
// A packet has room for millions, and decoding those for a hook or for the prefix would stop the process for many seconds.
const MOST_PROPERTIES = 10_000
const KEEPS_FAILING = 'it has failed on three connections while the hook passed other messages, and is refused for good'

/** Judges each PUBLISH of one direction, and acts on the answer. This is the fast path. */
export class Publishes {
  /** The publishes that are neither judged nor acknowledged, which leaves them with their sender. */
  withholds: 'none' | 'acknowledged' | 'all' = 'none'
  /** How many were, and how many of those had QoS 0. The one that waits for a hook counts too. */
  withheld = 0
  withheldAtQos0 = 0
  readonly #forward: Pipeline
  readonly #back: Pipeline
  readonly #environment: Environment
  readonly #closer: Closer
  readonly #up: boolean
  readonly #topics = new TopicReader()
  #writer: PublishWriter | undefined
  #aliases: Aliases | undefined
  #acknowledgements: Acknowledgements | undefined
  #retry: Retry | undefined
  #lastPrefixed = ''
  #lastStripped: string | undefined

  constructor(forward: Pipeline, back: Pipeline, environment: Environment, closer: Closer) {
    this.#forward = forward
    this.#back = back
    this.#environment = environment
    this.#closer = closer
    this.#up = forward.direction === 'up'
  }

  get acknowledgements(): Acknowledgements {
    this.#acknowledgements ??= new Acknowledgements(this.#forward, this.#back, this.#environment.clock)
    return this.#acknowledgements
  }

  get idle(): boolean {
    return this.#acknowledgements?.idle ?? true
  }

  handle(frame: Frame): void {
    const forward = this.#forward
    const view = new PublishView(frame, forward.state.version, this.#topics)
    const arrived = view.properties === Properties.none ? view.topic : this.#readProperties(view)
    forward.sender.messages++
    forward.received(view, arrived)
    if (this.withholds !== 'none' && (view.qos > 0 || this.withholds === 'all')) this.#withhold(view, arrived)
    else {
      const { steps } = this.#environment.chain
      this.#judge(view, arrived, this.#up ? steps.authPublish : steps.authDeliver)
    }
  }

  /** To be called with each chunk from the sender, before its inbox gets it. */
  arriving(chunk: Buffer): void {
    this.#acknowledgements?.window?.arriving(chunk)
  }

  cancel(): void {
    this.#retry?.cancel()
    this.#acknowledgements?.window?.cancel()
    this.#acknowledgements?.cancel()
  }

  /** Returns the full topic. */
  #readProperties({ properties, topic }: PublishView): string {
    if (this.#up) checkDeviceProperties(properties)
    const alias = properties.get('topicAlias')
    if (alias === undefined) return topic
    this.#aliases ??= new Aliases(this.#forward.receiver.aliasMaximum)
    if (this.#aliases.turnIsOver()) this.#forward.sender.inbox.giveWay()
    return this.#aliases.resolve(alias, topic)
  }

  /** The topic as the device knows it. Undefined for a delivery that it is not to see. */
  #deviceTopic(topic: string): string | undefined {
    const { prefix } = this.#forward.state.terms
    if (this.#up || prefix === '') return topic
    if (topic !== this.#lastPrefixed) {
      const inside = topic.length > prefix.length && topic.startsWith(prefix) && topic[prefix.length] !== '$'
      this.#lastPrefixed = topic
      this.#lastStripped = inside ? topic.slice(prefix.length) : undefined
    }
    return this.#lastStripped
  }

  #judge(view: PublishView, arrived: string, steps: Step[]): void {
    const topic = this.#deviceTopic(arrived)
    if (topic === undefined) {
      this.#refuse(view, arrived, OUTSIDE.denial)
      return
    }
    const { client, terms } = this.#forward.state
    const { chain, limits } = this.#environment
    const message = new HookMessage(view, topic)
    let decision: Decision | Promise<Decision>
    if (this.#up) decision = tooDeep('publish', topic, limits) ?? chain.decide(steps, client, message, 'publish', topic)
    else {
      if (terms.prefix !== '' && view.properties !== Properties.none) stripResponseTopic(view, message, terms.prefix)
      decision = chain.decide(steps, client, message, 'receive', topic)
    }
    if (decision === undefined) this.#pass(view, arrived, topic, message)
    else this.#conclude(decision, view, arrived, topic, message)
  }

  #conclude(
    pending: Decision | Promise<Decision>,
    view: PublishView,
    arrived: string,
    topic: string,
    message: HookMessage,
  ): void {
    this.#await(view, pending, (decision) => {
      if (decision === undefined) this.#pass(view, arrived, topic, message)
      else if (decision.kind === 'refused') this.#refuse(view, arrived, decision.denial)
      else this.#notNow(view, arrived, decision)
    })
  }

  #await<T>(view: PublishView, value: T | Promise<T>, next: (value: T) => void): void {
    this.#count(view, 1)
    this.#forward.sender.inbox.whenReady(value, (ready) => {
      this.#count(view, -1)
      next(ready)
    })
  }

  #count({ id }: PublishView, change: number): void {
    this.withheld += change
    if (id === 0) this.withheldAtQos0 += change
  }

  #pass(view: PublishView, arrived: string, topic: string, message: HookMessage): void {
    const forward = this.#forward
    const { state } = forward
    if (state.closed) return
    this.#writer ??= new PublishWriter(forward, this.#environment)
    const unsendable = this.#writer.write(view, message, arrived, topic, this.#aliases)
    if (unsendable) {
      this.#refuse(view, arrived, unsendable.denial)
      return
    }
    const { chain } = this.#environment
    const observers = this.#up ? chain.steps.onPublish : chain.steps.onDeliver
    const awaitsBroker = this.#up && view.id !== 0
    if (view.id !== 0) {
      this.#settled(view, arrived)
      this.acknowledgements.passed(view, arrived, awaitsBroker && observers.length > 0 ? message : undefined)
    }
    if (observers.length > 0 && !awaitsBroker && forward.receiver.outbox.writable) {
      chain.notify(observers, state.client, message, undefined, view.size)
    }
  }

  #refuse(view: PublishView, arrived: string, refusal: Denial): void {
    const { state } = this.#forward
    if (state.closed) return
    const expels = this.#up && this.#environment.denyAction === 'disconnect'
    // Before MQTT 5 only the closed connection tells of the refusal. But a device sends an unacknowledged publish again on
    // each connection, and nothing behind it would ever pass. So the second time, it is acknowledged.
    const mayResend = expels && view.id !== 0 && state.version < 5
    const isResend =
      mayResend && (this.#resends.expect(state.deviceKey, arrived, view) || (view.dup && state.terms.sessionPresent))
    this.#drop(view, arrived, refusal)
    if (view.id !== 0 && (isResend || !mayResend)) this.#answer(view, arrived, refusal)
    if (expels && !isResend) this.#closer.expel(refusal)
  }

  #notNow(view: PublishView, arrived: string, { denial: failure, passed }: NotNow): void {
    const { state, events, direction, sender } = this.#forward
    if (state.closed) return
    // A device that has gone cannot be told, and a publish that the broker may have taken cannot be said to have failed.
    const listens = this.#up && state.version === 5 && !sender.inbox.ended && !state.followed
    const canTell = listens && !this.acknowledgements.mayHoldCopy(view)
    if (view.id === 0 || canTell || this.#resends.keepsFailing(state.deviceKey, arrived, view, state, passed)) {
      this.#drop(view, arrived, view.id === 0 || canTell ? failure : { ...failure, detail: KEEPS_FAILING })
      if (view.id !== 0) this.#answer(view, arrived, failure)
      return
    }
    this.#retry ??= new Retry(this.#environment.clock)
    const pause = this.#retry.pause()
    if (pause) {
      events.retrying(failure)
      // With a new message, so that the hooks do not edit their own edits.
      const phase = this.#up ? 'authPublish' : 'authDeliver'
      this.#await(view, pause, () => this.#judge(view, arrived, this.#environment.chain.withoutLimits(phase)))
      return
    }
    events.report(failure, direction)
    this.#withhold(view, arrived)
    this.#closer.leaveWithSender(direction, failure)
  }

  get #resends(): Resends {
    return this.#environment.devices.resends[this.#forward.direction]
  }

  #settled(view: PublishView, arrived: string): void {
    this.#retry = undefined
    const resends = this.#resends
    if (!resends.empty) resends.settled(this.#forward.state.deviceKey, arrived, view)
  }

  #withhold(view: PublishView, arrived: string): void {
    this.#count(view, 1)
    this.#forward.drop(view, this.#deviceTopic(arrived), this.#up ? undefined : arrived)
  }

  #drop(view: PublishView, arrived: string, refusal: Denial): void {
    const forward = this.#forward
    forward.events.report(refusal, forward.direction)
    forward.drop(view, refusal.topic, this.#up ? undefined : arrived)
  }

  #answer(view: PublishView, arrived: string, { code, reason }: Denial): void {
    this.#settled(view, arrived)
    // The broker is told of success: a failed PUBREC does not free its place in the window of every broker.
    if (!this.#up || this.#forward.state.version < 5) this.acknowledgements.refused(view)
    else this.acknowledgements.refused(view, publishCode(code), this.#back.problem(reason))
  }
}

function stripResponseTopic(view: PublishView, message: HookMessage, prefix: string): void {
  const responseTopic = view.properties.get('responseTopic')
  if (responseTopic?.startsWith(prefix))
    message.properties.responseTopic = responseTopic.slice(prefix.length) || undefined
}

function checkDeviceProperties(properties: Properties): void {
  if (properties.count > MOST_PROPERTIES) {
    throw new WireError(Reason.quotaExceeded, `more than ${MOST_PROPERTIES} properties in one packet`)
  }
  if (properties.has(Property.subscriptionIdentifier))
    throw protocolError('a publish carries a subscription identifier')
  if (/[+#]/.test(properties.get('responseTopic') ?? '')) throw protocolError('the response topic holds a wildcard')
}
