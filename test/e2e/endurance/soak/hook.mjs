// A user's hook that is slow for everyone now and then, and misbehaves for the clients and topics that ask for it.
// About the well-behaved streams it asks a service, and lets that request's errors escape.
import { Agent, get } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'

const never = () => new Promise(() => {})

export default ({ servicePort }, { log }) => {
  const agent = new Agent({ keepAlive: true })
  const askService = () =>
    new Promise((resolve, reject) => {
      get({ host: '127.0.0.1', port: servicePort, agent }, (response) => {
        response.on('error', reject).on('end', resolve).resume()
      }).on('error', reject)
    })
  let calls = 0
  const nowAndThen = () => (++calls % 50 === 0 ? sleep(2) : undefined)
  return {
    authConnect({ id }) {
      if (id === 'publisher' || id === 'subscriber') return askService()
      return id.startsWith('stalled') ? never() : nowAndThen()
    },
    authPublish(_client, { topic }) {
      if (topic === 'asked/stream') return askService()
      if (topic === 'open/noisy') log.info({ noise: 'x'.repeat(8000) }, 'noise')
      if (topic === 'open/throw') throw new Error('a planned fault')
      return topic === 'open/stall' ? never() : nowAndThen()
    },
    authDeliver(_client, { topic }) {
      if (topic === 'asked/stream') return askService()
      return topic === 'open/stall-delivery' ? never() : nowAndThen()
    },
    onPublish: (_client, { topic }) => (topic === 'open/stall-observer' ? never() : undefined),
  }
}
