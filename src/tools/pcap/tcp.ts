// A made-up TCP connection, as the records of a pcap file whose link type is raw IP.

import { isIP } from 'node:net'
import { addressBytes } from '../../transport/addresses.ts'
import { EMPTY } from '../../wire/encode.ts'
import type { Direction } from '../../wire/protocol.ts'

/** Wireshark takes this port for MQTT, whichever the listener had. */
export const SERVER_PORT = 1883
// Reserved for documentation [RFC 5737, RFC 3849].
const SERVER_V4 = '192.0.2.1'
const SERVER_V6 = '2001:db8::1'
const UNKNOWN_CLIENT = '192.0.2.2'

const [FIN, SYN, PUSH, ACK] = [0x01, 0x02, 0x08, 0x10]
const TCP = 6
const SEGMENT_SIZE = 60_000
// A window of a gigabyte, so that a long run in one direction is not marked as filling it.
const WINDOW_SCALE = Buffer.from([1, 3, 3, 14])
const RECORD_HEADER = 16
const TCP_HEADER = 20
const LINKTYPE_RAW = 101

export function fileHeader(): Buffer {
  const header = Buffer.alloc(24)
  header.writeUInt32LE(0xa1b2_c3d4, 0)
  header.writeUInt16LE(2, 4)
  header.writeUInt16LE(4, 6)
  header.writeUInt32LE(65_535, 16)
  header.writeUInt32LE(LINKTYPE_RAW, 20)
  return header
}

/** The Internet checksum [RFC 1071]. */
function checksum(bytes: Buffer, start: number, end: number, initial = 0): number {
  let sum = initial
  for (let at = start; at < end; at += 2)
    sum += ((bytes[at] as number) << 8) | (at + 1 < end ? (bytes[at + 1] as number) : 0)
  return 0xffff - (sum % 0xffff || 0xffff)
}

export class TcpFlow {
  readonly #address: string
  readonly #port: number
  readonly #next: Record<Direction, number>

  /** `initial` tells this connection from an earlier one with the same address and port. */
  constructor(address: string, port: number, initial: number) {
    this.#address = addressBytes(isIP(address) ? address : UNKNOWN_CLIENT).toString('latin1')
    this.#port = port
    this.#next = { up: initial, down: initial }
  }

  open(time: number): Buffer[] {
    return [this.#record(time, 'up', SYN), this.#record(time, 'down', SYN | ACK), this.#record(time, 'up', ACK)]
  }

  *send(time: number, direction: Direction, bytes: Buffer): Generator<Buffer> {
    for (let at = 0; at < bytes.length; at += SEGMENT_SIZE) {
      yield this.#record(time, direction, PUSH | ACK, bytes.subarray(at, at + SEGMENT_SIZE))
    }
  }

  close(time: number, first: Direction): Buffer[] {
    const second = first === 'up' ? 'down' : 'up'
    return [this.#record(time, first, FIN | ACK), this.#record(time, second, FIN | ACK), this.#record(time, first, ACK)]
  }

  #record(time: number, direction: Direction, flags: number, data = EMPTY): Buffer {
    const up = direction === 'up'
    const options = flags & SYN ? WINDOW_SCALE : EMPTY
    const segmentSize = TCP_HEADER + options.length + data.length
    const isV6 = this.#address.length === 16
    const tcp = RECORD_HEADER + (isV6 ? 40 : 20)
    const record = Buffer.allocUnsafe(tcp + segmentSize).fill(0, 0, tcp + TCP_HEADER)
    record.writeUInt32LE(Math.floor(time / 1000), 0)
    record.writeUInt32LE(Math.floor((time % 1000) * 1000), 4)
    for (const at of [8, 12]) record.writeUInt32LE(record.length - RECORD_HEADER, at)

    const server = isV6 ? SERVERS.v6 : SERVERS.v4
    const addresses = tcp - 2 * server.length
    record.write(up ? this.#address + server : server + this.#address, addresses, 'latin1')
    writeIpHeader(record.subarray(RECORD_HEADER, tcp), segmentSize)

    record.writeUInt16BE(this.#port, tcp + (up ? 0 : 2))
    record.writeUInt16BE(SERVER_PORT, tcp + (up ? 2 : 0))
    record.writeUInt32BE(this.#next[direction], tcp + 4)
    if (flags & ACK) record.writeUInt32BE(this.#next[up ? 'down' : 'up'], tcp + 8)
    record.writeUInt16BE((((TCP_HEADER + options.length) / 4) << 12) | flags, tcp + 12)
    record.writeUInt16BE(0xffff, tcp + 14)
    record.set(options, tcp + TCP_HEADER)
    record.set(data, tcp + TCP_HEADER + options.length)
    // The addresses end the IP header, so they and the segment are one run; the rest of the pseudo-header is two numbers.
    record.writeUInt16BE(checksum(record, addresses, record.length, TCP + segmentSize), tcp + 16)
    this.#next[direction] = (this.#next[direction] + data.length + (flags & (SYN | FIN) ? 1 : 0)) >>> 0
    return record
  }
}

const SERVERS = { v4: addressBytes(SERVER_V4).toString('latin1'), v6: addressBytes(SERVER_V6).toString('latin1') }

/** `header` has its addresses already. */
function writeIpHeader(header: Buffer, segmentSize: number): void {
  const hops = 64
  if (header.length === 40) {
    header.set([0x60, 0, 0, 0, segmentSize >> 8, segmentSize & 0xff, TCP, hops])
    return
  }
  const size = header.length + segmentSize
  const dontFragment = 0x40
  header.set([0x45, 0, size >> 8, size & 0xff, 0, 0, dontFragment, 0, hops, TCP])
  header.writeUInt16BE(checksum(header, 0, header.length), 10)
}
