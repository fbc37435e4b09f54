import type { Client } from '../chain/client.ts'
import type { Hook, Message, Subscription } from '../chain/hook.ts'
import { deny, type Refusal, type RefusalCode } from '../chain/refusal.ts'
import { responseTopicOf } from '../chain/response-topic.ts'
import type { BrokerConfig } from '../config/schema/transport.ts'
import { attempt, type Eventually } from '../runtime/eventually.ts'
import { type NatsAge, NatsVersion } from '../wire/nats-version.ts'
import type { BuiltIn, PolicyContext } from './built-in.ts'
import { compositeTest } from './composite-destinations.ts'
import { type Misreading, readingOf } from './misreadings.ts'

const COMPOSITE = deny('on ActiveMQ, what follows the comma would name a destination outside the tenant', {
  rule: 'activemq',
})

const NATS_UNKNOWN = deny('the broker is unavailable', {
  code: 'unavailable',
  rule: 'nats',
  detail: 'NATS did not answer the check of whether it takes dots in topics',
})

function applyBrokerCredentials(
  { upstream, username: own, version }: Client,
  { username, password }: BrokerConfig,
): void {
  const setsUsername = username !== undefined && upstream.username === undefined
  if (setsUsername) upstream.username = username
  if (upstream.password !== undefined) return
  // Before MQTT 5 there is no password without a username [MQTT-3.1.2-22].
  const mayHavePassword =
    version === 5 || typeof (upstream.username === undefined ? own : upstream.username) === 'string'
  if (password !== undefined) upstream.password = mayHavePassword ? password : null
  else if (setsUsername) upstream.password = null
}

/** Turns what a listener's broker would misread into a refusal. Of NATS, it first asks the version where that matters. */
function refuser({ brokerOf, dialBroker }: PolicyContext) {
  const versions = new Map<BrokerConfig, NatsVersion>()

  function ageOfNats(listener: string): Eventually<NatsAge> {
    if (!dialBroker) return 'old'
    const version = versions.get(brokerOf(listener)) ?? new NatsVersion(() => dialBroker(listener))
    versions.set(brokerOf(listener), version)
    return version.age()
  }

  return ({ listener }: Client, found: Misreading, code: RefusalCode): Eventually<Refusal | undefined> => {
    const refusal = () => deny(found.reason, { rule: found.rule, code })
    if (!found.onlyOldNats) return refusal()
    return attempt(
      () => ageOfNats(listener),
      (age) => (age === 'unknown' ? NATS_UNKNOWN : age === 'old' ? refusal() : undefined),
    )
  }
}

/** What the broker behind a client's listener asks for: its credentials, and nothing that it cannot serve faithfully. */
export const brokerRules: BuiltIn = (context) => {
  const { brokerOf } = context
  const refuse = refuser(context)

  return ({ config }) => {
    const brokers = config.listeners.map((listener) => listener.broker ?? config.broker)
    const misreads = brokers.some(({ kind, reserved }) => kind || reserved)
    const hasCredentials = brokers.some(({ username, password }) => username !== undefined || password !== undefined)
    const isComposite = brokers.every((broker) => readingOf(broker).handlesCommas) ? undefined : compositeTest(config)
    if (!misreads && !isComposite && !hasCredentials) return {}

    const readingFor = (client: Client) => readingOf(brokerOf(client.listener))
    const leavesTenant = (client: Client, text: string | undefined): Refusal | undefined =>
      text && isComposite?.(text) && client.tenant !== undefined && !readingFor(client).handlesCommas
        ? COMPOSITE
        : undefined

    const hook: Hook = {
      authConnect(client) {
        const broker = brokerOf(client.listener)
        applyBrokerCredentials(client, broker)
        const { prefix = '' } = client.upstream
        const found = readingOf(broker).of(prefix)
        if (found) return refuse(client, found, 'not-authorized')
        const ofTenant = config.tenants?.prefix.replaceAll('${tenant}', client.tenant ?? '') ?? ''
        // A hook may have put a device's text behind the tenant's prefix, and any topic may follow that.
        return leavesTenant(client, `${prefix.slice(ofTenant.length)}#`)
      },
    }
    if (!misreads && !isComposite) return { hook }

    const judgeFilter = (client: Client, { filter, share }: Subscription) => {
      const { kind } = brokerOf(client.listener)
      // It would take `$share/GROUP/…` for a plain filter, which is not the one that was judged.
      if (kind && share !== undefined) {
        return deny('this broker has no shared subscriptions', { rule: kind, code: 'unsupported-share' })
      }
      const { prefix = '' } = client.upstream
      const reading = readingFor(client)
      const found = reading.of(filter, prefix) ?? (share === undefined ? undefined : reading.of(share))
      if (found) return refuse(client, found, 'bad-filter')
      return leavesTenant(client, share?.includes(',') ? `${share}/${prefix}${filter}` : filter)
    }
    // Whoever answers publishes to the response topic, perhaps as an exempt client.
    const judgeComposite = (client: Client, message: Message) =>
      leavesTenant(client, message.topic) ??
      (isComposite && client.version === 5 ? leavesTenant(client, responseTopicOf(message)) : undefined)
    const judgeMessage = (client: Client, message: Message) => {
      const { prefix } = client.upstream
      const reading = readingFor(client)
      const found =
        (client.version === 5 ? reading.ofResponseTopic(responseTopicOf(message), prefix) : undefined) ??
        reading.of(message.topic, prefix)
      return found ? refuse(client, found, 'bad-topic') : judgeComposite(client, message)
    }
    hook.authPublish = misreads ? judgeMessage : judgeComposite
    hook.authSubscribe = judgeFilter
    hook.authUnsubscribe = judgeFilter
    return { hook }
  }
}
