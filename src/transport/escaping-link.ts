import { escapedCharacters } from '../config/broker-kinds.ts'
import type { BrokerConfig } from '../config/schema/transport.ts'
import { connectVersion } from '../wire/connect.ts'
import { LONGEST_FIELD } from '../wire/encode.ts'
import { type Frame, Framer, firstByte } from '../wire/framer.ts'
import type { Link, LinkListener } from '../wire/link.ts'
import { CONNECT, PUBLISH, SUBSCRIBE, UNSUBSCRIBE, WireError } from '../wire/protocol.ts'
import { TopicEscape } from '../wire/topic-escape.ts'
import type { Broker } from './broker.ts'
import { DeliveryDecoder } from './delivery-decoder.ts'
import { type Convert, convertConnect, convertFilters, convertPublish } from './escape-packets.ts'

/** The broker, with `broker.escape` applied to each link. Without that setting, it is the broker itself. */
export function withEscaping(broker: Broker, config: BrokerConfig): Broker {
  const characters = escapedCharacters(config)
  if (characters === '') return broker
  const codec = new TopicEscape(characters)
  return { ...broker, dial: async (peer) => new EscapingLink(await broker.dial(peer), codec) }
}

/** Encodes topics on the way to the broker and decodes them on the way back, so nothing else in mproxy sees an encoding. */
export class EscapingLink implements Link {
  readonly #link: Link
  readonly #codec: TopicEscape
  readonly #encode: Convert
  readonly #deliveries: DeliveryDecoder
  readonly #outgoing = new Framer()
  #failure: WireError | undefined

  constructor(link: Link, codec: TopicEscape) {
    this.#link = link
    this.#codec = codec
    this.#encode = (bytes, start, end) => codec.encode(bytes, start, end)
    this.#deliveries = new DeliveryDecoder((bytes, start, end) => codec.decode(bytes, start, end))
  }

  readonly growth = (topic: string): number => {
    const bytes = Buffer.from(topic)
    const growth = this.#codec.growth(bytes)
    return bytes.length + growth > LONGEST_FIELD ? Number.POSITIVE_INFINITY : growth
  }

  attach(listener: LinkListener): void {
    this.#link.attach({
      onData: (chunk) => listener.onData(this.#deliveries.push(chunk)),
      onEnd: (error) => listener.onEnd(this.#failure ?? error),
      onDrain: () => listener.onDrain(),
      onClose: () => listener.onClose(),
    })
  }

  write(buffers: Buffer[]): boolean {
    if (this.#failure) return true
    const encoded: Buffer[] = []
    try {
      for (const buffer of buffers) encoded.push(this.#encodeAll(buffer))
    } catch (error) {
      if (!(error instanceof WireError)) throw error
      // What cannot be encoded must not reach the broker as it is.
      this.#failure = error
      this.#link.destroy()
      return true
    }
    return this.#link.write(encoded)
  }

  #encodeAll(buffer: Buffer): Buffer {
    const packets = this.#outgoing
    const parts: Buffer[][] = []
    let taken = 0
    packets.push(buffer)
    while (packets.next()) {
      const changed = this.#encodePacket(packets)
      if (!changed) continue
      parts.push([buffer.subarray(taken, packets.start)], changed)
      taken = packets.end
    }
    return taken === 0 ? buffer : Buffer.concat([...parts.flat(), buffer.subarray(taken)])
  }

  #encodePacket(frame: Frame): Buffer[] | undefined {
    switch (firstByte(frame) >> 4) {
      case CONNECT:
        this.#deliveries.isV5 = connectVersion(frame) === 5
        return convertConnect(frame, this.#deliveries.isV5, this.#encode)
      case PUBLISH:
        return convertPublish(frame, this.#deliveries.isV5, this.#encode)
      case SUBSCRIBE:
      case UNSUBSCRIBE:
        return convertFilters(frame, this.#deliveries.isV5, this.#encode)
      default:
        return undefined
    }
  }

  peerGone(): boolean {
    return this.#link.peerGone?.() ?? false
  }

  pause(): void {
    this.#link.pause()
  }

  resume(): void {
    this.#link.resume()
  }

  end(): void {
    this.#link.end()
  }

  destroy(): void {
    this.#link.destroy()
  }
}
