import { stringify } from 'yaml'
import { ConfigError, formatProblem, type Problem } from '../../config/problem.ts'
import type { BrokerListener } from './broker-conf.ts'
import { integerOf } from './conf-lines.ts'
import { last, type Original } from './original.ts'
import type { Policy } from './policy.ts'

export const BROKER_USER = 'mproxy'
export const PASSWORD_FILE = 'broker-password'
const LARGEST_PACKET = 268_435_455

/** mproxy.yaml has no way to quote a variable, and one from the input could read any file or the environment. */
function refuseVariables(values: object): void {
  JSON.stringify(values, (key, value) => {
    if (typeof value !== 'string' || !value.includes('${')) return value
    throw new ConfigError({
      message: `the value for ${key} holds "\${", which mproxy would read as a variable; rename it`,
    })
  })
}

export function proxyYaml(
  original: Original,
  { listeners, atBroker, sections }: Policy,
  { behind, schema, notes }: { behind: BrokerListener[]; schema: string; notes: Problem[] },
): string {
  refuseVariables([listeners.map(({ entries }) => entries), sections])
  const login = atBroker ? {} : { username: BROKER_USER, password: `\${file:${PASSWORD_FILE}}` }
  const brokerOf = (group: BrokerListener | undefined) => ({ url: `mqtt://127.0.0.1:${group?.port}`, ...login })
  const packetSize = last(original.general, 'max_packet_size')
  const values = {
    listeners: listeners.flatMap((listener) => {
      const group = behind.find(({ serves }) => serves.includes(listener))
      return listener.entries.map((entry) => ({ ...entry, broker: group === behind[0] ? undefined : brokerOf(group) }))
    }),
    broker: brokerOf(behind[0]),
    ...sections,
    limits: { maxPacketSize: Math.min((packetSize && integerOf(packetSize, 0, 2 ** 32)) || Infinity, LARGEST_PACKET) },
  }
  const header = [
    `yaml-language-server: $schema=${schema}`,
    'Written by "mproxy init", with the mosquitto.conf beside it. "mproxy check" validates it.',
    ...notes.map((note) => `Note: ${formatProblem(note)}`),
  ]
  const parts = Object.entries(values).flatMap(([key, value]) =>
    value ? [stringify({ [key]: value }, { lineWidth: 0, aliasDuplicateObjects: false })] : [],
  )
  return [header.map((text) => `# ${text}\n`).join(''), ...parts].join('\n')
}
