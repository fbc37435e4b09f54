import { type Decision, faultDenial } from '../chain/chain.ts'
import { type Denial, denial, deny } from '../chain/refusal.ts'
import { LONGEST_FIELD } from '../wire/encode.ts'
import type { Frame } from '../wire/framer.ts'
import { Properties, Property } from '../wire/properties.ts'
import { protocolError, Reason, WireError } from '../wire/protocol.ts'
import { editedSize, type PublishEdit, PublishView } from '../wire/publish.ts'
import { TopicReader, topicBytes } from '../wire/topic-name.ts'
import { Acknowledgements } from './acknowledgements.ts'
import { Aliases } from './aliases.ts'
import { publishCode } from './codes.ts'
import { tooDeep, tooLargeToPass } from './denials.ts'
import { HookMessage } from './message.ts'
import type { Side } from './side.ts'

const OUTSIDE = deny('the topic is outside the prefix')
// A packet has room for millions, and decoding those for a hook or for the prefix would stop the process for many seconds.
const MOST_PROPERTIES = 10_000

/** The way of a PUBLISH through the proxy, in one direction. This is the fast path. */
export class Publishes {
  readonly #sender: Side
  readonly #up: boolean
  readonly #action: 'publish' | 'receive'
  readonly #topics = new TopicReader()
  #aliases: Aliases | undefined
  #acknowledgements: Acknowledgements | undefined
  // What became of the last topic. A stream tends to repeat it.
  #lastPrefixed = ''
  #lastStripped: string | undefined
  #lastLeaving = ''
  #lastLeavingWhole = ''
  #lastLeavingBytes = ''

  constructor(sender: Side) {
    this.#sender = sender
    this.#up = sender.direction === 'up'
    this.#action = this.#up ? 'publish' : 'receive'
  }

  get acknowledgements(): Acknowledgements {
    this.#acknowledgements ??= new Acknowledgements(this.#sender)
    return this.#acknowledgements
  }

  get idle(): boolean {
    return this.#acknowledgements?.idle ?? true
  }

  handle(frame: Frame): void {
    const sender = this.#sender
    const { session } = sender
    const view = new PublishView(frame, session.version, this.#topics)
    const arrived = view.properties === Properties.none ? view.topic : this.#readProperties(view)
    sender.messages++
    sender.received(view, arrived)
    if (session.withholding && view.qos > 0) {
      sender.dropPublish(view, this.#up ? arrived : this.#strip(arrived), this.#up ? undefined : arrived)
      return
    }
    if (this.#up) this.#judgePublish(view, arrived)
    else this.#judgeDelivery(view, arrived)
  }

  /** Returns the full topic. */
  #readProperties({ properties, topic }: PublishView): string {
    if (this.#up) checkDeviceProperties(properties)
    const alias = properties.get('topicAlias')
    if (alias === undefined) return topic
    this.#aliases ??= new Aliases(this.#sender.opposite.aliasMaximum)
    if (this.#aliases.turnIsOver()) this.#sender.giveWay()
    return this.#aliases.resolve(alias, topic)
  }

  #judgePublish(view: PublishView, topic: string): void {
    const { context, client } = this.#sender.session
    const { chain } = context
    const message = new HookMessage(view, topic)
    const decision =
      tooDeep('publish', topic, context.limits) ??
      chain.decide(chain.steps.authPublish, client, message, 'publish', topic)
    if (decision === undefined) this.#pass(view, topic, message)
    else this.#conclude(decision, view, topic, message)
  }

  #judgeDelivery(view: PublishView, arrived: string): void {
    const { context, client, terms } = this.#sender.session
    const { chain } = context
    const topic = this.#strip(arrived)
    if (topic === undefined) {
      // The topic may be another tenant's, so hooks are not told it.
      this.#refuse(view, arrived, denial('receive', undefined, 'tenants', OUTSIDE))
      return
    }
    const message = new HookMessage(view, topic)
    if (terms.prefix !== '' && view.properties !== Properties.none) {
      const responseTopic = view.properties.get('responseTopic')
      if (responseTopic?.startsWith(terms.prefix))
        message.properties.responseTopic = responseTopic.slice(terms.prefix.length) || undefined
    }
    const decision = chain.decide(chain.steps.authDeliver, client, message, 'receive', topic)
    if (decision === undefined) this.#pass(view, arrived, message)
    else this.#conclude(decision, view, arrived, message)
  }

  /** A delivery's topic without the prefix. Undefined where the client is not to see it. */
  #strip(topic: string): string | undefined {
    const { prefix } = this.#sender.session.terms
    if (prefix === '') return topic
    if (topic !== this.#lastPrefixed) {
      const inside = topic.length > prefix.length && topic.startsWith(prefix) && topic[prefix.length] !== '$'
      this.#lastPrefixed = topic
      this.#lastStripped = inside ? topic.slice(prefix.length) : undefined
    }
    return this.#lastStripped
  }

  #conclude(decision: Denial | Promise<Decision>, view: PublishView, arrived: string, message: HookMessage): void {
    this.#sender.whenReady(decision, (refused) => {
      if (refused) this.#refuse(view, arrived, refused)
      else this.#pass(view, arrived, message)
    })
  }

  #pass(view: PublishView, arrived: string, message: HookMessage): void {
    const sender = this.#sender
    const { session } = sender
    if (session.closed) return
    const refused = this.#send(view, arrived, message)
    if (refused) {
      this.#refuse(view, arrived, refused)
      return
    }
    const { chain } = session.context
    const observers = this.#up ? chain.steps.onPublish : chain.steps.onDeliver
    const awaitsBroker = this.#up && view.id !== 0
    if (view.id !== 0) {
      this.acknowledgements.passed(view, arrived, awaitsBroker && observers.length > 0 ? message : undefined)
    }
    if (observers.length > 0 && !awaitsBroker && sender.opposite.writable) {
      chain.notify(observers, session.client, message, undefined, view.size)
    }
  }

  #send(view: PublishView, arrived: string, message: HookMessage): Decision {
    const sender = this.#sender
    const { session } = sender
    const prefix = this.#up ? session.terms.prefix : ''
    const { topic, retain } = message
    const payload = HookMessage.editedPayload(message)
    let properties: Buffer | undefined
    if (session.version === 5) {
      try {
        properties = HookMessage.editedProperties(message, this.#action, prefix)
      } catch (error) {
        session.context.chain.monitor.fault('hooks', this.#up ? 'authPublish' : 'authDeliver', error, session.client)
        return faultDenial(this.#action, this.#deviceTopic(arrived), 'hooks')
      }
    }
    const alias = this.#aliases && view.properties.get('topicAlias')
    const aliasSuffices = alias !== undefined && view.topic === '' && this.#aliases?.receiverKnows(alias, topic)
    const sameTopic = aliasSuffices || (prefix === '' && topic === view.topic)
    if (sameTopic && !payload && !properties && retain === view.retain) {
      sender.passPublish(view, undefined, this.#up ? arrived : topic, this.#up ? prefix + topic : arrived)
    } else {
      if (topic !== this.#lastLeaving) {
        this.#lastLeaving = topic
        this.#lastLeavingWhole = prefix + topic
        this.#lastLeavingBytes = topicBytes(this.#lastLeavingWhole)
      }
      const edit: PublishEdit = { topic: aliasSuffices ? '' : this.#lastLeavingBytes, retain, properties, payload }
      if (edit.topic.length > LONGEST_FIELD || editedSize(view, edit) > sender.opposite.packetMaximum) {
        return tooLargeToPass(this.#action, this.#deviceTopic(arrived))
      }
      sender.passPublish(view, edit, this.#up ? arrived : topic, this.#up ? this.#lastLeavingWhole : arrived)
    }
    if (alias !== undefined) this.#aliases?.told(alias, topic)
    return undefined
  }

  #deviceTopic(arrived: string): string {
    return this.#up ? arrived : (this.#strip(arrived) ?? '')
  }

  #refuse(view: PublishView, arrived: string, refused: Denial): void {
    const sender = this.#sender
    const { session } = sender
    if (session.closed) return
    session.report(refused, sender)
    sender.dropPublish(view, refused.topic, this.#up ? undefined : arrived)
    if (this.#up && session.context.denyAction === 'disconnect') session.expel(refused)
    else if (view.id === 0) return
    // The broker is told of success: a failed PUBREC does not free its place in the window of every broker.
    else if (!this.#up || session.version < 5) this.acknowledgements.refused(view)
    else this.acknowledgements.refused(view, publishCode(refused.code), session.device.problem(refused.reason))
  }
}

function checkDeviceProperties(properties: Properties): void {
  if (properties.count > MOST_PROPERTIES) {
    throw new WireError(Reason.quotaExceeded, `more than ${MOST_PROPERTIES} properties in one packet`)
  }
  if (properties.has(Property.subscriptionIdentifier))
    throw protocolError('a publish carries a subscription identifier')
  if (/[+#]/.test(properties.get('responseTopic') ?? '')) throw protocolError('the response topic holds a wildcard')
}
