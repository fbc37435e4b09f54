import { RESERVABLE } from '../../config/broker-kinds.ts'
import { isFailure, Reason } from '../../wire/protocol.ts'
import type { Delivery, ProbeConnection } from './connection.ts'
import type { Misread } from './findings.ts'
import type { Prober } from './prober.ts'

/** What `tryText` found where an ACL said no. */
const FORBIDDEN = 'an ACL refuses it'

/**
 * How the broker mistreats `text` in topics and filters; undefined if it does not. `witness` has subscribed to all of
 * the prefix.
 */
function tryText(prober: Prober, witness: ProbeConnection, text: string): Promise<string | undefined> {
  const area = prober.area()
  // What follows the character starts with the prefix again, in case the broker takes it for a topic of its own.
  const samples = [`${area}/a${text}${area}/b`, `${area}/${text}`]
  const decoys = [`${area}/other`, `${area}/other/deeper`]
  const end = `${area}/end`
  const shown = (topic: string): string => JSON.stringify(topic.replaceAll(`${area}/`, ''))
  const renamed = ({ topic, text: sent }: Delivery): boolean => samples.includes(sent) && topic !== sent

  return prober.connected(async (connection) => {
    for (const filter of [end, ...samples]) {
      const code = (await connection.subscribe(filter)) ?? connection.disconnectCode
      if (code === Reason.notAuthorized) return FORBIDDEN
      if (code === undefined || connection.closed) return `the filter ${shown(filter)} ends the connection`
      if (isFailure(code)) return `the filter ${shown(filter)} is refused`
    }
    for (const topic of [...decoys, ...samples, end]) connection.send(topic)
    if (!(await connection.receives(end))) {
      if (connection.disconnectCode === Reason.notAuthorized) return FORBIDDEN
      return connection.closed ? 'a publish ends the connection' : 'messages do not arrive'
    }
    if (connection.deliveries.some(({ text: sent }) => decoys.includes(sent)))
      return 'it acts as a wildcard in a filter'
    for (const topic of samples) {
      const arrived = (await connection.receives(topic, true)) && (await witness.receives(topic, true))
      const others = witness.deliveries.filter((delivery) => delivery.text === topic && renamed(delivery))
      if (others.length > 0)
        return `${shown(topic)} arrives as ${others.map((other) => shown(other.topic)).join(' and ')}`
      if (!arrived) return `${shown(topic)} does not arrive`
    }
    const other = connection.deliveries.find(renamed)
    return other && `${shown(other.text)} arrives as ${shown(other.topic)}`
  })
}

function watching<T>(prober: Prober, work: (witness: ProbeConnection) => Promise<T>): Promise<T> {
  return prober.connected(async (witness) => {
    await witness.subscribe(`${prober.prefix}/#`)
    return work(witness)
  })
}

/** Why not even ordinary topics under the prefix can be used; undefined if they can. */
export function plainTextProblem(prober: Prober): Promise<string | undefined> {
  return watching(prober, (witness) => tryText(prober, witness, 'x'))
}

/** It is not `complete` where an ACL keeps some character from being tried. */
export async function findMisread(prober: Prober): Promise<{ misread: Misread[]; complete: boolean }> {
  const misread: Misread[] = []
  const untried: string[] = []
  const waiting = [...RESERVABLE]
  while (waiting.length > 0) {
    await watching(prober, async (witness) => {
      // A broker may hang up on the witness too, which must not count against the next character.
      do {
        const character = waiting.shift() as string
        // A broker that decodes percent signs shows it only before two digits.
        const effect = await tryText(prober, witness, character === '%' ? '%41' : character)
        if (effect === FORBIDDEN) untried.push(character)
        else if (effect) misread.push({ character, effect })
      } while (waiting.length > 0 && !witness.closed)
    })
  }
  if (untried.length > 0) prober.unknown(`An ACL refuses topics with ${JSON.stringify(untried.join(''))} to this user.`)
  return { misread, complete: untried.length === 0 }
}
