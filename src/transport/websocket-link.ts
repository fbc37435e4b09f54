import type { Socket } from 'node:net'
import type { WebSocket } from 'ws'
import { connackCode, joined, packetsIn } from './packets.ts'
import type { Stages } from './read-gate.ts'
import { LINGER, SocketLink } from './socket-link.ts'

/** For both ends. `ws` itself cuts off a peer that pings faster than it reads the pongs. */
export const WEBSOCKET_OPTIONS = { perMessageDeflate: false, closeTimeout: LINGER.unsent + LINGER.sent }

const NORMAL_CLOSURE = 1000
const UNSUPPORTED_DATA = 1003
const MESSAGE_TOO_BIG = 1009

/**
 * A link over a WebSocket. `ws` reads and writes the frames. The socket under it still says when the peer lags or has
 * gone, and where a read ends, so that all messages of one read reach the listener as one chunk.
 */
export class WebSocketLink extends SocketLink {
  protected readonly websocket: WebSocket
  /** Read since the last whole message. */
  protected unfinished = 0
  #messages: Buffer[] = []
  #failed = false

  constructor(websocket: WebSocket, socket: Socket, stages?: Stages) {
    super(socket, stages)
    this.websocket = websocket
    websocket.pause()
    websocket.on('message', (data, isBinary) => {
      if (!isBinary)
        this.fail(UNSUPPORTED_DATA, 'MQTT needs binary WebSocket frames, not text') // [MQTT-6.0.0-1]
      else if (!this.#failed) this.#messages.push(data as Buffer)
    })
    websocket.on('error', (error) => this.fail(undefined, error.message))
  }

  protected override setReading(reading: boolean): void {
    if (reading) this.websocket.resume()
    else this.websocket.pause()
  }

  protected override send(buffers: Buffer[]): void {
    if (this.open) this.websocket.send(joined(buffers))
  }

  // There is no half-close, but the Close frame follows all data, and the peer's data keeps coming until it answers.
  protected override sendEnd(sent: () => void): void {
    this.websocket.close(NORMAL_CLOSURE)
    if (this.socket.writable) this.socket.write('', sent)
    else this.socket.end(sent)
  }

  /** Runs after `ws` has seen the same bytes. */
  protected override receive(raw: Buffer): void {
    if (this.hasMessages && !this.finished) this.unfinished = 0
    else {
      this.unfinished += raw.length
      this.gate.progress += raw.length
    }
    this.checkUnfinished()
    this.salvage()
    this.afterRead(raw.length, this.unfinished)
    if (this.#failed || !(this.open || this.ending)) this.finish()
  }

  protected override get deliversReads(): boolean {
    return false
  }

  protected checkUnfinished(): void {}

  protected override salvage(): void {
    if (this.#messages.length === 0) return
    const chunk = joined(this.#messages)
    this.#messages = []
    this.gate.scan(chunk, 0, chunk.length)
    if (chunk.length > 0 && !this.finished) this.listener?.onData(chunk)
  }

  protected get open(): boolean {
    return this.websocket.readyState === this.websocket.OPEN
  }

  protected get hasMessages(): boolean {
    return this.#messages.length > 0
  }

  protected fail(code: number | undefined, reason: string): void {
    this.#failed = true
    this.error ??= new Error(reason)
    if (code) this.websocket.close(code, reason)
  }
}

/**
 * The device's end. `ws` holds a message until it is whole, out of the session's sight, so until the device has been
 * accepted this link bounds that to `allowance` bytes.
 */
export class DeviceWebSocketLink extends WebSocketLink {
  #allowance: number
  #spoke = false

  constructor(websocket: WebSocket, socket: Socket, allowance: number) {
    super(websocket, socket)
    this.#allowance = allowance
  }

  // A large PUBLISH may follow a CONNECT at once; it waits in the network.
  protected override get blocked(): boolean {
    return this.unfinished > this.#allowance
  }

  // Some clients, in browsers above all, cannot read a frame that holds more or less than one packet.
  protected override send(buffers: Buffer[]): void {
    if (!this.open) return
    this.socket.cork()
    for (const buffer of buffers) {
      for (const packet of packetsIn(buffer)) {
        if (connackCode(packet) === 0) this.#accepted()
        this.websocket.send(packet)
      }
    }
    this.socket.uncork()
  }

  protected override checkUnfinished(): void {
    if (this.hasMessages && !this.finished) this.#spoke = true
    if (this.blocked && !this.#spoke) {
      this.fail(MESSAGE_TOO_BIG, 'the first WebSocket message exceeds limits.maxConnectSize')
    }
  }

  #accepted(): void {
    this.#allowance = Number.POSITIVE_INFINITY
    if (this.listener) this.updateReading()
  }
}
