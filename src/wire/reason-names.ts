// The names of return and reason codes, as the specifications give them. It needs nothing of Node, so the page can use it.
const OLD_CONNACK = [
  'accepted',
  'unacceptable protocol version',
  'identifier rejected',
  'server unavailable',
  'bad username or password',
  'not authorized',
]

// MQTT 5, table 2-6.
const NAMES: Record<number, string> = {
  0: 'success',
  4: 'disconnect with will message',
  16: 'no matching subscribers',
  17: 'no subscription existed',
  24: 'continue authentication',
  25: 're-authenticate',
}
const FIRST_FAILURE = 0x80
const FAILURES = [
  'unspecified error',
  'malformed packet',
  'protocol error',
  'implementation specific error',
  'unsupported protocol version',
  'client identifier not valid',
  'bad username or password',
  'not authorized',
  'server unavailable',
  'server busy',
  'banned',
  'server shutting down',
  'bad authentication method',
  'keep alive timeout',
  'session taken over',
  'topic filter invalid',
  'topic name invalid',
  'packet identifier in use',
  'packet identifier not found',
  'receive maximum exceeded',
  'topic alias invalid',
  'packet too large',
  'message rate too high',
  'quota exceeded',
  'administrative action',
  'payload format invalid',
  'retain not supported',
  'QoS not supported',
  'use another server',
  'server moved',
  'shared subscriptions not supported',
  'connection rate exceeded',
  'maximum connect time',
  'subscription identifiers not supported',
  'wildcard subscriptions not supported',
]

function nameOf(type: string, code: number, version: number): string | undefined {
  // A broker without MQTT 5 refuses such a client with a code of its own version.
  if (type === 'connack' && code < FIRST_FAILURE) return OLD_CONNACK[code]
  if (type === 'suback' && code <= 2) return `granted QoS ${code}`
  if (type === 'disconnect' && code === 0) return 'normal disconnection'
  if (version < 5 && code === FIRST_FAILURE) return 'failure'
  return NAMES[code] ?? FAILURES[code - FIRST_FAILURE]
}

/** `not authorized (0x87)`. `type` is that of the packet which has the code. */
export function codeName(type: string, code: number, version: number): string {
  const name = nameOf(type, code, version) ?? 'unknown code'
  const isUsual = code === 0 || (type === 'suback' && code <= 2)
  return isUsual ? name : `${name} (0x${code.toString(16).padStart(2, '0')})`
}
