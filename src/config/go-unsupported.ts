import { ConfigError } from './problem.ts'
import type { ConfigInput } from './schema/index.ts'
import { mapStrings } from './schema-walk.ts'

/** Not all of `MPROXY_…`: a hook may read a variable of its own, such as MPROXY_MQTT_PASSWORD. */
const OF_GO_PROGRAMS = [
  /^MGATE_/,
  /^MPROXY_(CLIENT_TLS|CA_CERTS|SERVER_CERT|SERVER_KEY)$/,
  /^MPROXY_(MQTT|WS|HTTP|COAP)S?_(\w+_)?(HOST|PORT|PATH|PREFIX|SCHEM[AE]|ADDRESS|TARGET|PROTOCOL|[DM]?TLS|CERT|SERVER_KEY|FILE)(_|$)/,
]
const SERVICE_LINK = /_SERVICE_(HOST|PORT(_\w+)?)$|_PORT_\d+_(TCP|UDP|SCTP)(_(PROTO|PORT|ADDR))?$/
const SWITCH = /_(CLIENT_TLS|DTLS)$/
const OFF = /^(0|f|false)$/i

/** Kubernetes sets MPROXY_MQTT_PORT=tcp://10.0.0.1:1883 and more in every pod, where a Service is named mproxy-mqtt. */
export const isServiceLink = (name: string, value: string): boolean =>
  SERVICE_LINK.test(name) || (name.endsWith('_PORT') && /^(tcp|udp|sctp):\/\//.test(value))

/** Whether the config has the value, as it does where it says `${env:NAME}`. */
function holds(values: ConfigInput, value: string): boolean {
  // A relative path has been resolved by now.
  const wanted = value.replace(/^(\.\.?\/)+/, '').replace(/[\\^$.*+?()[\]{}|]/g, '\\$&')
  const pattern = new RegExp(`(?<![\\w.])${wanted}(?![\\w.])`)
  let found = false
  mapStrings(values, (text) => {
    found ||= pattern.test(text)
    return text
  })
  return found
}

function remedy(name: string): string {
  if (name.includes('_COAP')) return 'mproxy has no CoAP'
  if (name.includes('_TARGET')) return 'set broker.url in the config'
  if (/(?<!WITHOUT_)TLS|CERT|KEY|_(MQTTS|WSS)_/.test(name)) {
    return 'give the config an mqtts:// or wss:// listener with tls'
  }
  return 'set listeners in the config'
}

/** Throws a ConfigError for the variables of the Go mProxy and mGate that would have no effect: they may ask for TLS. */
export function refuseUnsupported(env: NodeJS.ProcessEnv, honoured: ReadonlySet<string>, values: ConfigInput): void {
  const isUnsupported = (name: string): boolean => {
    const value = env[name]?.trim()
    if (!value || honoured.has(name) || isServiceLink(name, value)) return false
    if (!OF_GO_PROGRAMS.some((pattern) => pattern.test(name))) return false
    return SWITCH.test(name) ? !OFF.test(value) : !holds(values, value)
  }
  const problems = Object.keys(env)
    .filter(isUnsupported)
    .sort()
    .map((name) => ({
      message: `${name} is a setting of the Go mProxy or mGate that mproxy does not read; ${remedy(name)}, and unset it`,
    }))
  if (problems.length > 0) throw new ConfigError(...problems)
}
