// Stamps each publish and will with the sender's username, over whatever the device wrote in that place: in the user
// property `sender`, and on the topics that `json` matches also in the payload, since MQTT 3.1.1 has no properties.
//
//   hooks:
//     - { module: ./hooks/stamp.ts, options: { json: commands/# } }
//
// The stamp is as good as the login: `auth`, an earlier hook or the broker has to check usernames.
import { defineHook, deny, routes, topic } from 'mproxy'

export default defineHook<{ json?: string }>(({ json }) => {
  const stamping = routes({ name: 'stamp' })
  if (json !== undefined) {
    stamping.authPublish(
      topic(json, 'json'),
      (routed) => {
        const { client, data } = routed
        if (data === undefined) return
        if (typeof data !== 'object' || data === null || Array.isArray(data)) {
          return deny('the payload is not a JSON object', { code: 'bad-payload' })
        }
        // Some JSON readers ignore the case of a name, and would take `Sender` for it.
        const others = Object.entries(data).filter(([name]) => !/^sender$/iu.test(name))
        routed.data = { ...Object.fromEntries(others), sender: client.username }
      },
      { clears: true },
    )
  }
  return {
    name: 'stamp',
    authPublish(client, message) {
      if (!client.username) return deny('publishing needs a username')
      message.properties.userProperties = { ...message.properties.userProperties, sender: client.username }
      return stamping.authPublish(client, message)
    },
  }
})
