import { isFailure, type QoS, Reason } from '../../wire/protocol.ts'
import type { ProbeConnection } from './connection.ts'
import type { Findings, Known } from './findings.ts'
import type { Prober } from './prober.ts'

const isGranted = (code: number | undefined): boolean => code !== undefined && !isFailure(code)

const isForbidden = (connection: ProbeConnection, code: number | undefined): boolean =>
  (code ?? connection.disconnectCode) === Reason.notAuthorized

export function hasQos(prober: Prober, qos: QoS): Promise<Known> | Known {
  if (qos > (prober.offered.maximumQoS ?? 2)) return false
  const topic = prober.area()
  return prober.connected(async (connection) => {
    const granted = await connection.subscribe(topic, qos)
    const code = granted === qos ? await connection.publish(topic, qos) : granted
    if (isForbidden(connection, code)) return prober.unknown(`An ACL refuses QoS ${qos} to this user.`)
    if (granted !== qos || !isGranted(code)) return false
    return (await connection.receives(topic)) && connection.deliveries[0]?.qos === qos
  })
}

export function hasShared(prober: Prober): Promise<Known> | Known {
  if (prober.offered.sharedSubscriptionAvailable === false) return false
  const area = prober.area()
  return prober.connected(async (connection) => {
    await connection.subscribe(`${area}/end`)
    const code = await connection.subscribe(`$share/mproxyprobe/${area}/job`)
    // Before MQTT 5, one code stands for every refusal.
    if (isForbidden(connection, code) || (code === Reason.unspecified && prober.version < 5)) {
      return prober.unknown('A shared subscription was refused, perhaps by an ACL.')
    }
    if (!isGranted(code)) return false
    for (const name of ['job', 'end']) connection.send(`${area}/${name}`)
    await connection.receives(`${area}/end`)
    return connection.receives(`${area}/job`, true)
  })
}

/** Whether a new subscription to `filter` gets the message that was retained at `area/kept`. */
function findsRetained(connection: ProbeConnection, area: string, filter: string): Promise<boolean> {
  return connection.subscribe(`${area}/${filter}`).then(() => connection.receives(`${area}/kept`, true))
}

type Retention = Pick<Findings, 'retained' | 'retainedForWildcards'>
const both = (known: Known): Retention => ({ retained: known, retainedForWildcards: known })

export async function retention(prober: Prober, qos: QoS): Promise<Retention> {
  if (prober.offered.retainAvailable === false) return both(false)
  const area = prober.area()
  const topic = `${area}/kept`
  let mayBeStored = false
  try {
    const stored = await prober.connected(async (connection) => {
      await connection.subscribe(topic)
      mayBeStored = true
      const code = await connection.publish(topic, qos, { retain: true })
      if (isGranted(code) && (await connection.receives(topic))) return true
      mayBeStored = code === undefined || isGranted(code)
      return prober.unknown('A retained message was not delivered at all, perhaps because of an ACL.')
    })
    if (!stored) return both(null)
    if (!(await prober.connected((connection) => findsRetained(connection, area, 'kept')))) return both(false)
    const retainedForWildcards = await prober.connected((connection) => findsRetained(connection, area, '+'))
    return { retained: true, retainedForWildcards }
  } finally {
    if (mayBeStored) await removeRetained(prober, area, qos)
  }
}

async function removeRetained(prober: Prober, area: string, qos: QoS): Promise<void> {
  const remove = (connection: ProbeConnection) => connection.publish(`${area}/kept`, qos, { retain: true, payload: '' })
  const remains = await prober
    .cleanUp(remove)
    .then(() => prober.cleanUp((connection) => findsRetained(connection, area, 'kept')))
    .catch(() => true)
  if (remains) prober.notes.push(`The retained message at ${area}/kept could not be removed.`)
}
