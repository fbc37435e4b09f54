import { faultDenial, type Refused, refused } from '../chain/decision.ts'
import { LONGEST_FIELD } from '../wire/encode.ts'
import { Properties } from '../wire/properties.ts'
import { PUBLISH } from '../wire/protocol.ts'
import { editedSize, type PublishEdit, type PublishView } from '../wire/publish.ts'
import { topicBytes } from '../wire/topic-name.ts'
import type { Aliases } from './aliases.ts'
import { tooLargeToPass } from './denials.ts'
import type { Environment } from './environment.ts'
import { HookMessage } from './message.ts'
import type { Pipeline } from './pipeline.ts'

/** The most that escaping adds to a PUBLISH, in which two lengths may take a byte more too. */
function growthOf(ofTopic: (topic: string) => number, topic: string, properties: Properties | Buffer): number {
  const read = properties instanceof Properties ? properties : Properties.of(properties, PUBLISH)
  const responseTopic = read.get('responseTopic')
  const growth = ofTopic(topic) + (responseTopic ? ofTopic(responseTopic) : 0)
  return growth && growth + 2
}

/** Passes a PUBLISH on as the hooks left it: untouched where it can, and otherwise with its edits and the prefix. */
export class PublishWriter {
  readonly #pipeline: Pipeline
  readonly #environment: Pick<Environment, 'chain'>
  // What became of the last topic. A stream tends to repeat it.
  #lastTopic = ''
  #lastWhole = ''
  #lastBytes = ''

  constructor(pipeline: Pipeline, environment: Pick<Environment, 'chain'>) {
    this.#pipeline = pipeline
    this.#environment = environment
  }

  /** `arrived` is the whole topic that the sender meant, and `asked` the one that the hooks were shown. */
  write(
    view: PublishView,
    message: HookMessage,
    arrived: string,
    asked: string,
    aliases: Aliases | undefined,
  ): Refused | undefined {
    const pipeline = this.#pipeline
    const { state, receiver } = pipeline
    // Most messages, and kept apart so that V8 finds it small enough to inline.
    const isPlain =
      state.version !== 5 && state.terms.prefix === '' && !receiver.growth && HookMessage.isUntouched(message)
    if (!isPlain) return this.#writeAny(view, message, arrived, asked, aliases)
    pipeline.passPublish(view, undefined, arrived, arrived)
    this.#count(view.size)
    return undefined
  }

  #writeAny(
    view: PublishView,
    message: HookMessage,
    arrived: string,
    asked: string,
    aliases: Aliases | undefined,
  ): Refused | undefined {
    const pipeline = this.#pipeline
    const { state, receiver } = pipeline
    const up = pipeline.direction === 'up'
    const action = up ? 'publish' : 'receive'
    const prefix = up ? state.terms.prefix : ''
    const { topic, retain } = message
    const payload = HookMessage.editedPayload(message)
    let properties: Buffer | undefined
    if (state.version === 5) {
      try {
        properties = HookMessage.editedProperties(message, action, prefix)
      } catch (error) {
        this.#environment.chain.monitor.fault('hooks', up ? 'authPublish' : 'authDeliver', error, state.client)
        return refused(faultDenial(action, asked, 'hooks'))
      }
    }
    const alias = aliases && view.properties.get('topicAlias')
    const aliasSuffices = alias !== undefined && view.topic === '' && aliases?.receiverKnows(alias, topic)
    const sameTopic = aliasSuffices || (prefix === '' && topic === view.topic)
    const growth = receiver.growth
      ? growthOf(receiver.growth, aliasSuffices ? '' : prefix + topic, properties ?? view.properties)
      : 0
    let { size } = view
    if (sameTopic && !payload && !properties && retain === view.retain) {
      if (size + growth > receiver.packetMaximum && (up ? growth > 0 : pipeline.widened))
        return tooLargeToPass(action, asked)
      pipeline.passPublish(view, undefined, up ? arrived : topic, up ? prefix + topic : arrived)
    } else {
      if (topic !== this.#lastTopic) {
        this.#lastTopic = topic
        this.#lastWhole = prefix + topic
        this.#lastBytes = topicBytes(this.#lastWhole)
      }
      const edit: PublishEdit = { topic: aliasSuffices ? '' : this.#lastBytes, retain, properties, payload }
      const leaving = editedSize(view, edit)
      if (edit.topic.length > LONGEST_FIELD || leaving + growth > receiver.packetMaximum)
        return tooLargeToPass(action, asked)
      if (!up) size = leaving
      pipeline.passPublish(view, edit, up ? arrived : topic, up ? this.#lastWhole : arrived)
    }
    if (alias !== undefined) aliases?.told(alias, topic)
    this.#count(size)
    return undefined
  }

  #count(size: number): void {
    const { state, receiver, direction } = this.#pipeline
    const { meters } = state
    if (!meters || !receiver.outbox.writable) return
    const meter = direction === 'up' ? meters.up : meters.down
    meter.messages++
    meter.bytes += size
  }
}
