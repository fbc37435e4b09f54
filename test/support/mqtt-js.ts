import { connectAsync } from 'mqtt'
import { onTestFinished } from 'vitest'

/** An MQTT.js client that does not reconnect, ended after the test. `inbox` holds the packets that it has received. */
export async function mqttClient(url, options = {}) {
  const client = await connectAsync(url, { reconnectPeriod: 0, ...options })
  onTestFinished(() => client.endAsync(true))
  const inbox = []
  client.on('error', () => {})
  client.on('message', (_topic, payload, packet) => inbox.push({ ...packet, text: payload.toString() }))
  return Object.assign(client, { inbox })
}
