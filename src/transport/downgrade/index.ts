import { connectVersion, readConnect } from '../../wire/connect.ts'
import { firstByte, frameOf } from '../../wire/framer.ts'
import type { Link, LinkListener } from '../../wire/link.ts'
import { CONNECT, type QoS } from '../../wire/protocol.ts'
import { packetsIn } from '../packets.ts'
import { DowngradedLink, type OldBroker } from './link.ts'

export { keptQoSOf, maximumQoSOf } from './maximum-qos.ts'

/** Wraps the links to one broker that speaks 3.1.1, so that they take MQTT 5 too. */
export function downgrading(
  maximumQoS: OldBroker['maximumQoS'],
  keptQoS: QoS = 2,
): (link: Link, dial: () => Promise<Link>) => Link {
  const owners = new Map<string, Link>()
  return (link, dial) => new VersionSwitch(link, { maximumQoS, keptQoS, dial, owners })
}

/** Chooses by the CONNECT. For a client before MQTT 5, the listener is attached to the broker's own link. */
class VersionSwitch implements Link {
  #link: Link
  /** Both only until the choice is made. */
  #broker: OldBroker | undefined
  #listener: LinkListener | undefined
  #paused = false

  constructor(link: Link, broker: OldBroker) {
    this.#link = link
    this.#broker = broker
  }

  attach(listener: LinkListener): void {
    if (this.#broker) this.#listener = listener
    else this.#link.attach(listener)
  }

  write(buffers: Buffer[]): boolean {
    return this.#broker ? this.#choose(buffers, this.#broker) : this.#link.write(buffers)
  }

  peerGone(): boolean {
    return this.#link.peerGone?.() ?? false
  }

  pause(): void {
    if (this.#broker) this.#paused = true
    else this.#link.pause()
  }

  resume(): void {
    if (this.#broker) this.#paused = false
    else this.#link.resume()
  }

  end(): void {
    this.#settle()
    this.#link.end()
  }

  destroy(): void {
    this.#settle()
    this.#link.destroy()
  }

  #choose(buffers: Buffer[], broker: OldBroker): boolean {
    const [first, ...later] = buffers
    const [packet] = first ? packetsIn(first) : []
    if (!first || !packet) return true
    const frame = frameOf(packet)
    const isConnect = firstByte(frame) >> 4 === CONNECT
    if (!isConnect || connectVersion(frame) < 5) {
      if (isConnect && broker.owners.size > 0) broker.owners.delete(readConnect(frame).id)
      this.#settle()
      return this.#link.write(buffers)
    }
    this.#link = new DowngradedLink(this.#link, readConnect(frame), broker)
    this.#settle()
    const rest = first.length > packet.length ? [first.subarray(packet.length), ...later] : later
    return rest.length === 0 || this.#link.write(rest)
  }

  #settle(): void {
    const listener = this.#listener
    this.#broker = this.#listener = undefined
    if (!listener) return
    this.#link.attach(listener)
    if (this.#paused) this.#link.pause()
  }
}
