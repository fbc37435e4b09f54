import { generate, parser } from 'mqtt-packet'

const LATENCY_MS = 1
const LINGER_MS = 5000
const END = Symbol('end')

/** One end of a TCP connection, as a `Link`. What it sends arrives in order, and a paused end does not see the close. */
class Socket {
  peer
  closed = false
  wrote = false
  /** The network has failed, so that nothing more passes either way and neither end is told. */
  cut = false
  #time
  #listener
  #unread = []
  #paused = false
  #sentEnd = false
  #gotEnd = false
  #wasReset = false
  #linger

  constructor(time) {
    this.#time = time
  }

  attach(listener) {
    this.#listener = listener
    this.resume()
  }

  write(buffers) {
    if (this.#sentEnd) return true
    this.wrote = true
    this.#send(Buffer.concat(buffers))
    return true
  }

  peerGone() {
    return this.#wasReset
  }

  pause() {
    this.#paused = true
  }

  resume() {
    this.#paused = false
    if (this.#unread.length > 0) this.#time.after(0, () => this.#read())
  }

  end() {
    if (this.#sentEnd) return
    this.#sentEnd = true
    this.#send(END)
    this.#linger = this.#time.after(this.#gotEnd ? 0 : LINGER_MS, () => this.destroy())
    this.resume()
  }

  destroy() {
    if (this.closed) return
    this.closed = true
    this.#time.cancel(this.#linger)
    if (!this.#sentEnd) this.#send(END)
    this.#sentEnd = true
    this.#time.after(0, () => {
      if (!this.#gotEnd) this.#listener?.onEnd()
      this.#listener?.onClose()
    })
  }

  #send(item) {
    if (this.cut || this.peer.cut) return
    this.#time.after(LATENCY_MS, () => {
      if (this.peer.closed) {
        this.#wasReset ||= item !== END && !this.peer.cut
        return
      }
      this.peer.#unread.push(item)
      this.peer.#read()
    })
  }

  #read() {
    while (this.#listener && !this.#paused && !this.closed && this.#unread.length > 0) {
      const item = this.#unread.shift()
      if (item !== END) {
        this.#listener.onData(item)
        continue
      }
      this.#gotEnd = true
      this.#listener.onEnd()
      if (this.#sentEnd) this.destroy()
    }
  }
}

export function socketPair(time) {
  const [near, far] = [new Socket(time), new Socket(time)]
  near.peer = far
  far.peer = near
  return [near, far]
}

/** Reads and writes a socket with mqtt-packet, which shares no code with the proxy. Returns the function that writes. */
export function speakMqtt(socket, { version, onPacket, onEnd }) {
  const options = { protocolVersion: version }
  const reader = parser({ ...options }).on('packet', onPacket)
  socket.attach({ onData: (chunk) => reader.parse(chunk), onEnd, onClose() {} })
  return (packet) => socket.write([generate(packet, options)])
}
