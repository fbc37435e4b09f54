// Logs every event. Passwords and payloads stay out of the log, since either can be a secret.
import { type Client, defineHook, type Message, type Subscription } from 'mproxy'

const who = ({ id, username, tenant }: Client) => ({ clientId: id, username, tenant })
const what = ({ topic, qos, retain, payload }: Message) => ({ topic, qos, retain, bytes: payload.length })
const which = ({ filter, qos, share }: Subscription) => ({ filter, qos, share })

export default defineHook((_options, { log }) => ({
  name: 'log',
  onConnect: (client) => log.info({ ...who(client), address: client.address, version: client.version }, 'connect'),
  onPublish: (client, message) => log.info({ ...who(client), ...what(message) }, 'publish'),
  onDeliver: (client, message) => log.info({ ...who(client), ...what(message) }, 'deliver'),
  onSubscribe: (client, subscription) => log.info({ ...who(client), ...which(subscription) }, 'subscribe'),
  onUnsubscribe: (client, subscription) => log.info({ ...who(client), ...which(subscription) }, 'unsubscribe'),
  // At debug, since mproxy logs each refusal itself, and folds a flood of them into counts.
  onDeny: (client, { action, topic, by, reason }) => log.debug({ ...who(client), action, topic, by, reason }, 'deny'),
  onDisconnect: (client, reason) => log.info({ ...who(client), reason }, 'disconnect'),
}))
