import type { Client } from '../chain/client.ts'
import type { Hook, Message, Subscription } from '../chain/hook.ts'
import { deny, type Refusal } from '../chain/refusal.ts'
import { responseTopicOf } from '../chain/response-topic.ts'
import type { BrokerConfig } from '../config/schema/transport.ts'
import type { BuiltIn } from './built-in.ts'
import { compositeTest } from './composite-destinations.ts'

type Kind = NonNullable<BrokerConfig['kind']>

/** What each broker reads differently from MQTT, in a topic or a filter. A rule that judged it could be sidestepped. */
const MISREADINGS: Record<Kind, [pattern: RegExp, reason: string][]> = {
  rabbitmq: [
    [/\./, 'RabbitMQ reads "." as "/"'],
    [/\*/, 'RabbitMQ reads "*" as "+"'],
  ],
  nats: [
    [/[. ]/, 'NATS takes no "." or space in a topic'],
    [/(?:^|\/)[*>](?:\/|$)/, 'NATS reads a level "*" or ">" as a wildcard'],
    [/^\$(?:JS|MQTT)(?:\/|$)/, 'NATS keeps its own state under this topic'],
  ],
}

export function misread(kind: Kind | undefined, text: string): Refusal | undefined {
  if (!kind) return undefined
  for (const [pattern, reason] of MISREADINGS[kind]) if (pattern.test(text)) return deny(reason, { rule: kind })
  return undefined
}

const COMPOSITE = deny('on ActiveMQ, what follows the comma would name a destination outside the tenant', {
  rule: 'activemq',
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

/** What the broker behind a client's listener asks for: its credentials, and nothing that it cannot serve faithfully. */
export const brokerRules: BuiltIn =
  ({ brokerOf }) =>
  ({ config }) => {
    const brokers = config.listeners.map((listener) => listener.broker ?? config.broker)
    const hasKind = brokers.some(({ kind }) => kind)
    const hasCredentials = brokers.some(({ username, password }) => username !== undefined || password !== undefined)
    const isComposite = brokers.every(({ kind }) => kind) ? undefined : compositeTest(config)
    if (!hasKind && !isComposite && !hasCredentials && !brokers.some(({ url }) => url === 'embedded')) return {}

    const leavesTenant = (client: Client, text: string | undefined): Refusal | undefined =>
      text && isComposite?.(text) && client.tenant !== undefined && !brokerOf(client.listener).kind
        ? COMPOSITE
        : undefined

    const hook: Hook = {
      authConnect(client) {
        const broker = brokerOf(client.listener)
        if (broker.url === 'embedded' && client.version === 5) {
          const reason = 'the embedded broker lacks MQTT 5: connect with 3.1.1, or set broker.url to a real broker'
          return deny(reason, { code: 'unsupported-version' })
        }
        applyBrokerCredentials(client, broker)
        const { prefix = '' } = client.upstream
        const ofTenant = config.tenants?.prefix.replaceAll('${tenant}', client.tenant ?? '') ?? ''
        // A hook may have put a device's text behind the tenant's prefix, and any topic may follow that.
        return misread(broker.kind, prefix) ?? leavesTenant(client, `${prefix.slice(ofTenant.length)}#`)
      },
    }
    if (!hasKind && !isComposite) return { hook }

    const judgeFilter = (client: Client, { filter, share }: Subscription) => {
      const { kind } = brokerOf(client.listener)
      // It would take `$share/GROUP/…` for a plain filter, which is not the one that was judged.
      if (kind && share !== undefined) return deny('this broker has no shared subscriptions', { rule: kind })
      if (share?.includes(',')) return leavesTenant(client, `${share}/${client.upstream.prefix ?? ''}${filter}`)
      return misread(kind, filter) ?? leavesTenant(client, filter)
    }
    // Whoever answers publishes to the response topic, perhaps as an exempt client.
    const judgeComposite = (client: Client, message: Message) =>
      leavesTenant(client, message.topic) ??
      (isComposite && client.version === 5 ? leavesTenant(client, responseTopicOf(message)) : undefined)
    hook.authPublish = hasKind
      ? (client, message) => misread(brokerOf(client.listener).kind, message.topic) ?? judgeComposite(client, message)
      : judgeComposite
    hook.authSubscribe = judgeFilter
    hook.authUnsubscribe = judgeFilter
    return { hook }
  }
