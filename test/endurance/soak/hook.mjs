// A user's hook that is slow for everyone now and then, and misbehaves for the clients and topics that ask for it.
import { setTimeout as sleep } from 'node:timers/promises'

const never = () => new Promise(() => {})

export default (_options, { log }) => {
  let calls = 0
  const nowAndThen = () => (++calls % 50 === 0 ? sleep(2) : undefined)
  return {
    authConnect: ({ id }) => (id.startsWith('stalled') ? never() : nowAndThen()),
    authPublish(_client, { topic }) {
      if (topic === 'open/noisy') log.info({ noise: 'x'.repeat(8000) }, 'noise')
      if (topic === 'open/throw') throw new Error('a planned fault')
      return topic === 'open/stall' ? never() : nowAndThen()
    },
    authDeliver: (_client, { topic }) => (topic === 'open/stall-delivery' ? never() : nowAndThen()),
    onPublish: (_client, { topic }) => (topic === 'open/stall-observer' ? never() : undefined),
  }
}
