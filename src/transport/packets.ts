/** The packets in a buffer that holds whole ones, as views of it. */
export function* packetsIn(buffer: Buffer): Generator<Buffer> {
  for (let start = 0; start < buffer.length; ) {
    let end = start + 1
    let length = 0
    for (let shift = 0, byte = 0x80; byte & 0x80; shift += 7) {
      byte = buffer[end++] ?? 0
      length += (byte & 0x7f) * 2 ** shift
    }
    end += length
    yield start === 0 && end === buffer.length ? buffer : buffer.subarray(start, end)
    start = end
  }
}

/** The return code of the CONNACK that `bytes` begin with; undefined for another packet, or too little of one. */
export function connackCode(bytes: Buffer): number | undefined {
  if (bytes[0] !== 0x20) return undefined
  let last = 1
  while ((bytes[last] ?? 0) & 0x80) last++
  return bytes[last + 2]
}

export const joined = (buffers: Buffer[]): Buffer =>
  buffers.length === 1 ? (buffers[0] as Buffer) : Buffer.concat(buffers)
