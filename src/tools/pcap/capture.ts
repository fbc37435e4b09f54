import type { ClientEvent, PacketEvent, TapEvent } from '../../observe/events/types.ts'
import { encodeConnect, encodePacket } from './packets.ts'
import { fileHeader, SERVER_PORT, TcpFlow } from './tcp.ts'

interface Open {
  flow: TcpFlow
  endpoint: string
}

/** A filtered recording does not say when its connections end. Beyond this many, the oldest is closed and opened anew. */
const MOST_OPEN = 100_000
const FIRST_SPARE_PORT = 49_152
const SPARE_PORTS = 16_384
const JOINED_BELOW = 2 ** 20

/** What mproxy told the broker on its own, and what it kept from the device, never crossed the device's connection. */
const wasOnDeviceSide = ({ direction, outcome }: PacketEvent): boolean =>
  outcome !== (direction === 'up' ? 'made' : 'dropped')

/** Turns events into a pcap file of the traffic between the devices and mproxy. */
export class Capture {
  packets = 0
  /** The bytes that `take` would give. */
  waiting = 0
  #records: Buffer[] = [fileHeader()]
  readonly #open = new Map<string, Open>()
  readonly #endpoints = new Set<string>()
  #flows = 0
  #spares = 0

  add(event: TapEvent): void {
    if (event.type === 'gap' || event.type === 'present' || event.type === 'note') return
    if (event.type === 'closed') {
      this.#close(event.client.connection, event.time, event.cause === 'client' || event.cause === 'lost')
    } else if (wasOnDeviceSide(event)) {
      const { flow } = this.#open.get(event.client.connection) ?? this.#begin(event)
      this.#keep(flow.send(event.time, event.direction, encodePacket(event)))
      this.packets++
    }
  }

  take(): Buffer[] {
    const records = this.waiting < JOINED_BELOW ? [Buffer.concat(this.#records)] : this.#records
    this.#records = []
    this.waiting = 0
    return records
  }

  #keep(records: Iterable<Buffer>): void {
    for (const record of records) {
      this.#records.push(record)
      this.waiting += record.length
    }
  }

  #begin({ type, time, client }: ClientEvent): Open {
    const { connection, address, id } = client
    const [oldest] = this.#open.size >= MOST_OPEN ? this.#open.keys() : []
    if (oldest !== undefined) this.#close(oldest, time, true)
    // Behind an ingress, devices may share a port, or have none.
    let { port } = client
    for (
      let tries = 0;
      tries < SPARE_PORTS && (port <= SERVER_PORT || this.#endpoints.has(`${address} ${port}`));
      tries++
    ) {
      port = FIRST_SPARE_PORT + (this.#spares++ % SPARE_PORTS)
    }
    const open = {
      flow: new TcpFlow(address, port, Math.imul(++this.#flows, 0x9e37_79b1) >>> 0),
      endpoint: `${address} ${port}`,
    }
    this.#open.set(connection, open)
    this.#endpoints.add(open.endpoint)
    this.#keep(open.flow.open(time))
    // Wireshark learns the version from the CONNECT, and misreads MQTT 5 without one.
    if (type !== 'connect') {
      this.#keep(open.flow.send(time, 'up', encodeConnect(client, { clientId: id, cleanStart: true, keepAlive: 0 })))
    }
    return open
  }

  #close(connection: string, time: number, byDevice: boolean): void {
    const open = this.#open.get(connection)
    if (!open) return
    this.#keep(open.flow.close(time, byDevice ? 'up' : 'down'))
    this.#open.delete(connection)
    this.#endpoints.delete(open.endpoint)
  }
}
