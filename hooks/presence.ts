// Keeps a retained message at presence/ID, in the client's tenant, while it is connected. ID is percent-encoded.
// A proxy that is killed cannot clear them, so readers should weigh `since`.
import { type Client, defineHook, deny, routes, topic } from 'mproxy'

const presence = topic('presence/:id', 'json')

export default defineHook((_options, { proxy }) => {
  // A client that reconnects can be back before its old connection has ended, which then must not clear its presence.
  const newest = new Map<string, Client>()
  const keyOf = ({ tenant, id }: Client) => JSON.stringify([tenant, id])
  const paramsOf = ({ id }: Client) => ({ id: encodeURIComponent(id) })
  const guard = routes().authPublish('presence/#', () => deny('only the proxy publishes presence'))
  return {
    name: 'presence',
    authPublish: guard.authPublish,
    onConnect(client) {
      if (client.id === '') return
      newest.set(keyOf(client), client)
      const data = { username: client.username, since: new Date().toISOString() }
      return proxy.publish(presence, { params: paramsOf(client), data, retain: true, tenant: client.tenant ?? null })
    },
    onDisconnect(client) {
      if (newest.get(keyOf(client)) !== client) return
      newest.delete(keyOf(client))
      return proxy.publish(presence.build(paramsOf(client)), '', { retain: true, tenant: client.tenant ?? null })
    },
  }
})
