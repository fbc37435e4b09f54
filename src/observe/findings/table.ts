import { LRUCache } from 'lru-cache'
import { digestOf } from '../../runtime/digest.ts'
import { clip } from '../events/describe.ts'
import type { EventClient, EventDenial } from '../events/types.ts'

const MOST_ENTRIES = 20_000
const LONGEST_TEXT = 256

/** A device's text at a bounded length. A cut one is copied, since a slice would keep the whole alive. */
export const brief = (text: string): string =>
  text.length > LONGEST_TEXT ? Buffer.from(clip(text, LONGEST_TEXT)).toString() : text

export const isBrief = (text: string): boolean => text.length <= LONGEST_TEXT

export const quoted = (text: string): string => JSON.stringify(brief(text))

export function keyOf(...parts: (string | undefined)[]): string {
  const key = JSON.stringify(parts)
  return key.length > LONGEST_TEXT ? digestOf(key) : key
}

/** A device is a client id in a tenant. Clients without an id are told apart as far as they can be. */
export const deviceKey = ({ id, tenant, username, address }: EventClient): string =>
  id === '' ? keyOf(tenant, username, address) : keyOf(tenant, id)

export function refusalText({ by, rule, reason, detail }: EventDenial): string {
  const cause = detail ? `${reason} (${detail})` : reason
  if (by === 'broker' && !rule) return brief(cause)
  return brief(`refused by ${by}${rule ? `, rule ${rule}` : ''}: ${cause}`)
}

/** Makes the analyser's tables. A full one forgets what was used longest ago. */
export class Tables {
  overflowed = false

  create<Value extends object>(sizeOf: (value: Value) => number = () => 1): LRUCache<string, Value> {
    return new LRUCache<string, Value>({
      maxSize: MOST_ENTRIES,
      sizeCalculation: sizeOf,
      dispose: (_value, _key, reason) => {
        if (reason === 'evict') this.overflowed = true
      },
    })
  }
}
