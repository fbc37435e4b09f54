import { once } from 'node:events'
import mqtt from 'mqtt'

const WINDOW = 10
const INTERVAL_MS = 10

/** A well-behaved publisher and subscriber: MQTT.js with lasting sessions, which reconnects and sends again. */
export class Stream {
  acknowledged = 0
  /** Messages that were refused, or came to the wrong stream. */
  wrongs = []
  paused = false
  #sent = 0
  #unanswered = 0
  /** By number, the messages that have been acknowledged or have arrived, but not both. */
  #notArrived = new Set()
  #notAcknowledged = new Set()
  #clients = []

  constructor({ tenant, version, qos }) {
    Object.assign(this, { tenant, version, qos })
  }

  async start(publishUrl, subscribeUrl) {
    const subscriber = await this.#connect(subscribeUrl, 'subscriber')
    subscriber.on('message', (_topic, payload) => {
      const [tenant, number] = payload.toString().split(' ')
      if (tenant !== this.tenant) this.wrongs.push(`${this.tenant} got a message of ${tenant}`)
      else if (!this.#notArrived.delete(number)) this.#notAcknowledged.add(number)
    })
    await subscriber.subscribeAsync('open/stream', { qos: this.qos })
    const publisher = await this.#connect(publishUrl, 'publisher')
    setInterval(() => {
      if (!this.paused && publisher.connected && this.#unanswered < WINDOW) this.#publish(publisher)
    }, INTERVAL_MS)
  }

  /** Acknowledged to the publisher, and not seen by the subscriber. */
  get missing() {
    return [...this.#notArrived]
  }

  get settled() {
    return this.#unanswered === 0 && this.#notArrived.size === 0 && this.#clients.every(({ connected }) => connected)
  }

  stop() {
    for (const client of this.#clients) client.end(true)
  }

  #publish(publisher) {
    const number = String(++this.#sent)
    this.#unanswered++
    publisher.publish('open/stream', `${this.tenant} ${number}`, { qos: this.qos }, (error) => {
      this.#unanswered--
      // An error without a reason code is MQTT.js giving up on a message that it had not sent when its connection closed.
      if (error?.code) this.wrongs.push(`message ${number} of ${this.tenant} was refused: ${error.message}`)
      else if (!error) {
        this.acknowledged++
        if (!this.#notAcknowledged.delete(number)) this.#notArrived.add(number)
      }
    })
  }

  async #connect(url, clientId) {
    const client = mqtt.connect(url, {
      clientId,
      username: this.tenant,
      protocolVersion: this.version,
      clean: false,
      properties: { sessionExpiryInterval: 3600 },
      resubscribe: false,
      reconnectPeriod: 200,
      reconnectOnConnackError: true,
    })
    this.#clients.push(client.on('error', () => {}))
    await once(client, 'connect')
    return client
  }
}
