// From the arguments of `proxy.publish` to the message that the broker is to get.

import type { LoadedConfig } from '../../config/loaded.ts'
import type { Config } from '../../config/schema/index.ts'
import { duration } from '../../config/schema/values.ts'
import { compositeTest } from '../../policy/composite-destinations.ts'
import { readingOf } from '../../policy/misreadings.ts'
import { tenancy } from '../../policy/tenants.ts'
import { nameProblem } from '../../topics/validity.ts'
import { stringProblem } from '../../wire/encode.ts'
import { decodeMessageProperties, encodeMessageProperties, PUBLISH_PROPERTIES } from '../../wire/message-properties.ts'
import { Properties } from '../../wire/properties.ts'
import { type MessageProperties, PUBLISH, type QoS } from '../../wire/protocol.ts'
import { TopicError } from '../typed-topics/errors.ts'
import { PublishError } from './publish-error.ts'
import type { PublishOptions } from './types.ts'

/** All of a message but its payload. It is checked, and shares nothing with the caller. */
export interface Envelope {
  topic: string
  qos: QoS
  retain: boolean
  properties: MessageProperties | undefined
  /** Roughly, in bytes. */
  size: number
  /** In milliseconds. */
  timeout: number
  signal: AbortSignal | undefined
  login: Login
  /** Why it cannot be sent if NATS is older than 2.10. */
  failsOnOldNats?: (() => Error) | undefined
}

export interface Login {
  username: string | undefined
  password: string | undefined
}

const DEFAULT_TIMEOUT_MS = 10_000

const badOption = (message: string) => new PublishError('bad-option', message)

function checkedName(what: string, name: unknown, prefix = ''): string {
  const problem = typeof name === 'string' ? (nameProblem(name) ?? nameProblem(prefix + name)) : 'is not a string'
  if (problem) throw new TopicError('bad-topic', `${what} ${problem}`)
  return prefix + name
}

/** The bytes of a publish's properties. Throws a TypeError for what cannot be sent. */
export const propertyBytes = (properties: MessageProperties): Buffer =>
  encodeMessageProperties(Properties.none, properties, PUBLISH_PROPERTIES)

/** Places a tenant as the tenants hook places its devices. */
function prefixes(config: Config): (tenant: unknown) => string {
  const tenants = config.tenants && { ...config.tenants, exempt: [] }
  const loaded: Pick<LoadedConfig, 'config' | 'locate'> = { config: { ...config, tenants }, locate: () => undefined }
  const place = tenancy(loaded as LoadedConfig)
  return (tenant) => {
    if (!place || tenant === null) return ''
    if (tenant === undefined) {
      throw new PublishError(
        'bad-tenant',
        'tenants are on, so publish needs a tenant, or null for the broker’s own topics',
      )
    }
    const placement = place({ id: '', username: undefined, attributes: {}, address: '', tenant: tenant as string })
    if (placement.kind === 'tenant') return placement.prefix
    throw new PublishError('bad-tenant', 'a tenant is 1 to 64 letters, digits, _ and -')
  }
}

function readProperties(given: MessageProperties | undefined, prefix: string): Pick<Envelope, 'properties' | 'size'> {
  if (given === undefined) return { properties: undefined, size: 0 }
  if (typeof given !== 'object' || given === null) throw badOption('properties is not an object')
  const { responseTopic: asked } = given
  const responseTopic = asked === undefined ? asked : checkedName('the response topic', asked, prefix)
  try {
    const bytes = propertyBytes({ ...given, responseTopic })
    return { properties: decodeMessageProperties(Properties.of(bytes, PUBLISH)), size: bytes.length }
  } catch (error) {
    throw badOption((error as Error).message)
  }
}

function readLogin(credentials: PublishOptions['credentials'], broker: Config['broker']): Login {
  if (credentials === undefined) return { username: broker.username, password: broker.password }
  const { username, password } = { ...credentials }
  const problem = stringProblem(username) ?? stringProblem(password ?? '')
  if (problem) throw badOption(`the username or password in credentials ${problem}`)
  return { username, password }
}

/** What it returns throws a PublishError or a TopicError. */
export function addressing(
  config: Config,
  broker: Config['broker'],
): (name: string, options: PublishOptions) => Envelope {
  const prefixOf = prefixes(config)
  const reading = readingOf(broker)
  const isComposite = reading.handlesCommas ? undefined : compositeTest(config)

  return (name, options) => {
    const { qos = 1, retain = false, properties: given, tenant, timeout, signal, credentials, ...others } = options
    const [unknown] = Object.keys(others)
    if (unknown) throw badOption(`unknown option "${unknown}"`)
    if (![0, 1, 2].includes(qos)) throw badOption('qos is not 0, 1 or 2')
    if (typeof retain !== 'boolean') throw badOption('retain is not true or false')
    if (signal !== undefined && !(signal instanceof AbortSignal)) throw badOption('signal is not an AbortSignal')
    const milliseconds = timeout === undefined ? DEFAULT_TIMEOUT_MS : duration.safeParse(timeout).data
    if (!milliseconds) throw badOption('timeout is not a duration such as 500ms or 30s')

    const prefix = prefixOf(tenant)
    const topic = checkedName('the topic', name, prefix)
    if (prefix !== '' && name.startsWith('$')) throw new TopicError('bad-topic', 'a tenant cannot publish to a $ topic')
    if (tenant !== undefined && isComposite?.(name)) {
      throw new TopicError(
        'bad-topic',
        'on ActiveMQ, what follows the comma would name a destination outside the tenant',
      )
    }
    const { properties, size } = readProperties(given, prefix)
    const login = readLogin(credentials, broker)
    const misread = reading.ofResponseTopic(properties?.responseTopic) ?? reading.of(topic)
    if (misread && !misread.onlyOldNats) throw new TopicError('bad-topic', misread.reason)
    const envelope: Envelope = {
      topic,
      qos,
      retain,
      properties,
      size: size + topic.length,
      timeout: milliseconds,
      signal,
      login,
    }
    if (qos === 2 && broker.kind === 'nats') envelope.failsOnOldNats = () => badOption('NATS has no QoS 2 before 2.10')
    else if (misread) envelope.failsOnOldNats = () => new TopicError('bad-topic', misread.reason)
    return envelope
  }
}
