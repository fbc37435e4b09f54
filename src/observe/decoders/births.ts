// Sparkplug's birth messages, which declare the names and types that later messages leave out. No library is needed to
// keep one: it is decoded when a reader first needs a name from it.
import { LRUCache } from 'lru-cache'
import { MOST_BYTES } from './values.ts'

export const SPARKPLUG_PREFIX = 'spBv1.0/'

const MOST_KEPT = 16 * 2 ** 20
/** About what an entry takes beside its key and payload. */
const OVERHEAD = 400

export interface Declaration {
  name: string
  type: number
  /** Of a template. */
  members: Declarations | undefined
}

export interface Declarations {
  byAlias: Map<number | string, Declaration>
  byName: Map<string, Declaration>
  /** About the bytes that it takes. */
  weight: number
}

export interface Birth {
  /** Unique in this process. */
  id: number
  time: number
  payload: Buffer
}

export interface SparkplugTopic {
  /** Such as NBIRTH or DDATA. */
  kind: string
  /** These two are keys: they tell one tenant's from another's. */
  node: string
  sender: string
}

let lastId = 0

/** `spBv1.0/GROUP/KIND/NODE[/DEVICE]`, after any prefix. */
export function sparkplugTopic(tenant: string | undefined, topic: string): SparkplugTopic | undefined {
  const start = topic.startsWith(SPARKPLUG_PREFIX) ? 0 : topic.indexOf(`/${SPARKPLUG_PREFIX}`) + 1
  const [namespace, group, kind, edge, device] = topic.slice(start).split('/', 5)
  if (`${namespace}/` !== SPARKPLUG_PREFIX || group === 'STATE' || !kind || edge === undefined) return undefined
  // No topic has U+0000 in it [MQTT-1.5.4-2].
  const node = `${JSON.stringify(tenant ?? null)}\0${topic.slice(0, start)}\0${group}/${edge}`
  return { kind, node, sender: device === undefined ? node : `${node}/${device}` }
}

export const isBirth = ({ kind }: SparkplugTopic): boolean => kind === 'NBIRTH' || kind === 'DBIRTH'

/** The last birth of each edge node and device. When it is full, those that were needed longest ago go first. */
export class Births {
  #births: LRUCache<string, Birth> | undefined

  /** Takes any message, and copies it if it is a birth. `payload` is undefined where it is not known whole. */
  note(tenant: string | undefined, topic: string, payload: Buffer | undefined, time: number): void {
    const parsed = topic.includes('BIRTH/') ? sparkplugTopic(tenant, topic) : undefined
    if (!parsed || !isBirth(parsed)) return
    const { sender, node } = parsed
    this.#births ??= new LRUCache({ maxSize: MOST_KEPT })
    if (!payload || payload.length > MOST_BYTES) return void this.#births.delete(sender)
    const last = this.#births.get(sender)
    // Each subscriber's delivery of a birth is the same birth.
    if (last?.payload.equals(payload) && last.id >= (this.#births.peek(node)?.id ?? 0)) return
    // Not from the pool, whose whole block a small payload would keep.
    const copy = Buffer.allocUnsafeSlow(payload.length)
    payload.copy(copy)
    this.#births.set(sender, { id: ++lastId, time, payload: copy }, { size: copy.length + sender.length + OVERHEAD })
  }

  /** The birth that held at `time`. A node's new birth ends those of its devices. */
  find({ node, sender }: SparkplugTopic, time: number): Birth | undefined {
    const birth = this.#births?.get(sender)
    const ofNode = this.#births?.get(node)
    if (!birth || birth.time > time) return undefined
    return ofNode && ofNode.id > birth.id && ofNode.time <= time ? undefined : birth
  }
}
