// Publishes, to each tenant, the number of its clients and what they have published since the last report.
//
//   hooks:
//     - { module: ./hooks/stats.ts, options: { topic: stats/proxy, seconds: 60 } }
import { type Client, defineHook, deny, topic } from 'mproxy'

interface Tally {
  clients: number
  messages: number
  bytes: number
}

export default defineHook<{ topic?: string; seconds?: number }>((options, { log, proxy }) => {
  const { topic: name = 'stats/proxy', seconds = 60 } = options
  if (!(seconds > 0 && seconds <= 86_400)) throw new Error('options.seconds must be above 0, and at most a day')
  const target = topic(name).build()
  const tallies = new Map<string | null, Tally>()
  const tallyOf = ({ tenant }: Client): Tally => {
    const tally = tallies.get(tenant ?? null) ?? { clients: 0, messages: 0, bytes: 0 }
    tallies.set(tenant ?? null, tally)
    return tally
  }
  const timer = setInterval(() => {
    for (const [tenant, tally] of tallies) {
      proxy
        .publish(target, JSON.stringify(tally), { tenant })
        .catch(({ code }) => log.warn({ tenant, code }, 'no stats'))
      if (tally.clients === 0) tallies.delete(tenant)
      tally.messages = tally.bytes = 0
    }
  }, seconds * 1000)
  return {
    name: 'stats',
    authPublish: (_client, message) => message.topic !== target || deny('only the proxy publishes statistics'),
    onConnect: (client) => tallyOf(client).clients++,
    onDisconnect: (client) => tallyOf(client).clients--,
    onPublish(client, { size }) {
      const tally = tallyOf(client)
      tally.messages++
      tally.bytes += size
    },
    close: () => clearInterval(timer),
  }
})
