export const LOGIN_HOOK_FILE = 'hooks/mosquitto-logins.mjs'

/** The text is the same for every config. What differs reaches it as options, so no input becomes code. */
export const LOGIN_HOOK = `import { defineHook, deny } from 'mproxy'

// The login rules of Mosquitto that mproxy.yaml has no key for. The first two options list names of listeners.
export default defineHook(({ certificateOnly, usernameAsClientId, clientIdPrefix = '', refuseEmptyId = false }) => ({
  authConnect(client) {
    // use_identity_as_username: a password is no way in for a certificate that names nobody.
    if (certificateOnly.includes(client.listenerName) && !client.certificate?.subject.CN) {
      return deny('the certificate has no CN')
    }
    if (!client.id.startsWith(clientIdPrefix) || (refuseEmptyId && client.id === '')) {
      return deny('this client id is not allowed')
    }
    if (usernameAsClientId.includes(client.listenerName)) {
      if (!client.username) return deny('a username is needed')
      client.id = client.username
    }
  },
}))
`
