import { once } from 'node:events'
import mqtt from 'mqtt'

const WINDOW = 10
const INTERVAL_MS = 10
const RECONNECT_MS = 200
/** How an MQTT 5 publisher is told "not now". */
const UNSPECIFIED_ERROR = 0x80

/** A well-behaved publisher and subscriber: MQTT.js with lasting sessions, which reconnects and sends again. */
export class Stream {
  acknowledged = 0
  /** Messages that were refused, or came to the wrong stream, out of order or twice. */
  wrongs = []
  paused = false
  #broker
  #unanswered = 0
  /** By number. */
  #messages = []
  #toRetry = []
  #latestArrival = -1
  #clients = []

  constructor({ tenant, version, qos }, broker) {
    Object.assign(this, { tenant, version, qos })
    this.#broker = broker
  }

  async start(publishUrl, subscribeUrl) {
    const subscriber = await this.#connect(subscribeUrl, 'subscriber')
    subscriber.on('message', (_topic, payload) => {
      const [tenant, number] = payload.toString().split(' ')
      if (tenant === this.tenant) this.#arrived(this.#messages[number])
      else this.wrongs.push(`${this.tenant} got a message of ${tenant}`)
    })
    await subscriber.subscribeAsync('asked/stream', { qos: this.qos })
    const publisher = await this.#connect(publishUrl, 'publisher')
    setInterval(() => {
      if (!publisher.connected || this.#unanswered >= WINDOW) return
      if (this.#toRetry.length > 0) this.#publish(publisher, this.#toRetry.shift())
      else if (!this.paused) this.#publish(publisher, this.#newMessage())
    }, INTERVAL_MS)
  }

  /** Cuts the connection of the subscriber (0) or the publisher (1), which comes back after `delay`. */
  interrupt(index, delay) {
    const client = this.#clients[index]
    if (!client.connected) return
    client.options.reconnectPeriod = delay
    client.stream.destroy()
  }

  /** Acknowledged to the publisher, and not seen by the subscriber. */
  get missing() {
    return this.#messages.filter(({ acknowledged, arrived }) => acknowledged && !arrived).map(({ number }) => number)
  }

  get settled() {
    const pending = this.#unanswered + this.#toRetry.length + this.missing.length
    return pending === 0 && this.#clients.every(({ connected }) => connected)
  }

  stop() {
    for (const client of this.#clients) client.end(true)
  }

  #newMessage() {
    const message = { number: this.#messages.length, restarts: this.#broker.restarts }
    this.#messages.push(message)
    return message
  }

  #publish(publisher, message) {
    this.#unanswered++
    publisher.publish('asked/stream', `${this.tenant} ${message.number}`, { qos: this.qos }, (error) => {
      this.#unanswered--
      if (!error) {
        this.acknowledged++
        message.acknowledged = true
      } else if (error.code === UNSPECIFIED_ERROR) {
        message.retried = true
        this.#toRetry.push(message)
      } else if (error.code) {
        // An error without a reason code is MQTT.js giving up on a message that it had not sent when its connection closed.
        this.#wrong(message, `was refused: ${error.message}`)
      }
    })
  }

  #arrived(message) {
    if (message.arrived) {
      if (this.qos === 2 && message.restarts === this.#broker.restarts) this.#wrong(message, 'arrived twice')
      return
    }
    message.arrived = true
    // What the application had to publish anew has lost its place.
    if (message.retried) return
    if (message.number < this.#latestArrival) this.#wrong(message, `arrived after ${this.#latestArrival}`)
    else this.#latestArrival = message.number
  }

  #wrong({ number }, text) {
    this.wrongs.push(`message ${number} of ${this.tenant} ${text}`)
  }

  async #connect(url, clientId) {
    const client = mqtt.connect(url, {
      clientId,
      username: this.tenant,
      password: 'soak',
      protocolVersion: this.version,
      clean: false,
      properties: { sessionExpiryInterval: 3600 },
      resubscribe: false,
      reconnectPeriod: RECONNECT_MS,
      reconnectOnConnackError: true,
    })
    client.on('reconnect', () => {
      client.options.reconnectPeriod = RECONNECT_MS
    })
    this.#clients.push(client.on('error', () => {}))
    await once(client, 'connect')
    return client
  }
}
