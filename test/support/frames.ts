// MQTT packets built and read by hand, so that no test judges the product's codec by itself.
export const bytes = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)))
export const u16 = (value) => [value >> 8, value & 0xff]
export const u32 = (value) => [...u16(value >>> 16), ...u16(value & 0xffff)]
export const str = (text) => bytes(u16(Buffer.from(text).length), text)
export const varint = (value) => (value < 128 ? [value] : [(value % 128) + 128, ...varint(Math.floor(value / 128))])

function sized(parts) {
  const content = bytes(...parts)
  return bytes(varint(content.length), content)
}

export const frame = (first, ...parts) => bytes([first], sized(parts))
const props = (version, properties = []) => (version === 5 ? sized(properties) : [])

export const property = {
  user: (name, value) => bytes([0x26], str(name), str(value)),
  contentType: (text) => bytes([0x03], str(text)),
  responseTopic: (topic) => bytes([0x08], str(topic)),
  correlationData: (data) => bytes([0x09], str(data)),
  subscriptionId: (id) => bytes([0x0b], varint(id)),
  sessionExpiry: (seconds) => bytes([0x11], u32(seconds)),
  assignedId: (id) => bytes([0x12], str(id)),
  serverKeepAlive: (seconds) => bytes([0x13], u16(seconds)),
  authMethod: (name) => bytes([0x15], str(name)),
  authData: (data) => bytes([0x16], str(data)),
  problemInformation: (wanted) => bytes([0x17, Number(wanted)]),
  reason: (text) => bytes([0x1f], str(text)),
  receiveMaximum: (most) => bytes([0x21], u16(most)),
  aliasMaximum: (most) => bytes([0x22], u16(most)),
  alias: (alias) => bytes([0x23], u16(alias)),
  maximumPacketSize: (size) => bytes([0x27], u32(size)),
}

export function connect(options = {}) {
  const { version = 4, level = version, id = '', username, password, will, clean = true, keepAlive = 60 } = options
  const willFlags = will ? 4 + 8 * (will.qos ?? 0) + (will.retain ? 32 : 0) : 0
  const flags = (clean ? 2 : 0) + willFlags + (password === undefined ? 0 : 64) + (username === undefined ? 0 : 128)
  return frame(
    0x10,
    str(version === 3 ? 'MQIsdp' : 'MQTT'),
    [level, flags, ...u16(keepAlive)],
    props(version, options.properties),
    str(id),
    will ? bytes(props(version, will.properties), str(will.topic), str(will.payload ?? '')) : [],
    ...[username, password].filter((value) => value !== undefined).map(str),
  )
}

export function connack({ version = 4, code = 0, sessionPresent = false, properties } = {}) {
  return frame(0x20, [Number(sessionPresent), code], props(version, properties))
}

export function publish(topic, payload = '', { version = 4, qos = 0, id = 1, retain, dup, properties } = {}) {
  const first = 0x30 + (dup ? 8 : 0) + 2 * qos + (retain ? 1 : 0)
  return frame(first, str(topic), qos ? u16(id) : [], props(version, properties), payload)
}

const ack = (first) => (id, code) => frame(first, u16(id), code === undefined ? [] : [code])
export const puback = ack(0x40)
export const pubrec = ack(0x50)
export const pubrel = ack(0x62)
export const pubcomp = ack(0x70)

export function subscribe(filters, { version = 4, qos = 0, id = 1, properties } = {}) {
  return frame(0x82, u16(id), props(version, properties), ...filters.map((filter) => bytes(str(filter), [qos])))
}

export const suback = (codes, { version = 4, id = 1, properties } = {}) =>
  frame(0x90, u16(id), props(version, properties), codes)
export const unsubscribe = (filters, { version = 4, id = 1 } = {}) =>
  frame(0xa2, u16(id), props(version), ...filters.map(str))
export const unsuback = (codes, { version = 4, id = 1 } = {}) =>
  frame(0xb0, u16(id), props(version), version === 5 ? codes : [])
export const pingreq = frame(0xc0)
export const pingresp = frame(0xd0)
export const disconnect = (code) => frame(0xe0, code === undefined ? [] : [code])
export const auth = (code, ...properties) => frame(0xf0, [code], sized(properties))

/** Returns a function that takes chunks, and calls `onFrame` with each whole packet's bytes. */
export function splitter(onFrame) {
  let held = Buffer.alloc(0)
  return (chunk) => {
    held = held.length > 0 ? Buffer.concat([held, chunk]) : chunk
    for (;;) {
      const last = held.subarray(0, 5).findIndex((byte, at) => at > 0 && byte < 128)
      const size = last + 1 + held.subarray(1, last + 1).reduceRight((sum, byte) => sum * 128 + (byte % 128), 0)
      if (last === -1 || size > held.length) return
      const whole = held.subarray(0, size)
      held = held.subarray(size)
      onFrame(whole)
    }
  }
}
