// The rules give a client the topics of its id, so it must not be free to take another's. `auth.clientId` does this where
// ids hold the whole username. Here they hold only a part: pump-1@acme may be pump-1, or pump-1.ANYTHING.
export default {
  name: 'own-id',
  authConnect({ id, username = '' }) {
    const [name] = username.split('@')
    return id === name || id.startsWith(`${name}.`)
  },
}
