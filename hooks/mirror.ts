// Copies the publishes on some topics to a second broker, each tenant's below tenants/NAME/. Devices never wait for
// that broker: while it is away, copies queue up to a bound, and the rest are dropped and counted in the log.
//
//   hooks:
//     - { module: ./hooks/mirror.ts, options: { url: "mqtts://archive.example.com", topics: [alarms/#] } }
import { defineHook, topic } from 'mproxy'
import mqtt from 'mqtt'

const MOST = { messages: 10_000, bytes: 16 * 2 ** 20 }

export default defineHook<{ url: string; topics: string[] }>(({ url, topics }, { log }) => {
  if (!URL.canParse(url) || !Array.isArray(topics)) throw new Error('options.url and options.topics are required')
  const mirrored = topics.map((pattern) => topic(pattern))
  const second = mqtt.connect(url, { reconnectOnConnackError: true })
  const queued = { messages: 0, bytes: 0 }
  let dropped = 0
  second.on('error', ({ message }) => log.warn({ error: message }, 'cannot reach the mirror'))
  return {
    name: 'mirror',
    onPublish({ tenant }, message) {
      if (!mirrored.some(({ match }) => match(message.topic))) return
      const name = tenant === undefined ? message.topic : `tenants/${tenant}/${message.topic}`
      const { payload, retain } = message
      const size = name.length + payload.length
      // A name that MQTT cannot hold would break the connection at each attempt.
      if (queued.messages >= MOST.messages || queued.bytes + size > MOST.bytes || Buffer.byteLength(name) > 65_535) {
        if (dropped++ % 1000 === 0) log.warn({ dropped }, 'the mirror has missed messages')
        return
      }
      queued.messages++
      queued.bytes += size
      second.publish(name, payload, { qos: 1, retain }, () => {
        queued.messages--
        queued.bytes -= size
      })
    },
    async close() {
      const patience = setTimeout(() => second.stream.destroy(), 2000)
      if (second.connected) await new Promise<void>((resolve) => second.once('close', resolve).end())
      clearTimeout(patience)
      await second.endAsync(true)
    },
  }
})
