import type { QoS } from '../../wire/protocol.ts'

// All that the ACL knows of a request besides its topic is its kind, which is one bit. A rule is the set of kinds that it
// answers, so the index prunes, and the cache compares, with one operation.

export const QOS_LEVELS: readonly QoS[] = [0, 1, 2]

export const publishKind = (qos: QoS, retain: boolean): number => (retain ? 1 << 3 : 1) << qos
export const subscribeKind = (qos: QoS, shared: boolean): number => (shared ? 1 << 9 : 1 << 6) << qos

export const PUBLISH = 0b111111
export const PLAIN_SUBSCRIBE = 0b111 << 6
export const SHARED_SUBSCRIBE = 0b111 << 9
export const SUBSCRIBE = PLAIN_SUBSCRIBE | SHARED_SUBSCRIBE
export const RECEIVE = 1 << 12
export const EVERY_KIND = PUBLISH | SUBSCRIBE | RECEIVE

// Traits of a rule, in the same set of bits, for a search to ask for as well.
export const REFUSES = 1 << 13
/** A wildcard in its first level matches `$` topics. */
export const REACHES_DOLLAR = 1 << 14
/** It refuses deliveries, which a shared subscription's group would lose. */
export const DROPS = 1 << 15

/** A delivery with its QoS and retain flag, above all the bits of a rule. Only a service reads those. */
export const receiveKind = (qos: QoS, retain: boolean): number => RECEIVE | (publishKind(qos, retain) << 16)

/** The inverse of `publishKind`, `subscribeKind` and `receiveKind`. */
export function describeKind(kind: number) {
  const bit = 31 - Math.clz32(kind & RECEIVE ? kind >> 16 || 1 : kind)
  const action = kind & RECEIVE ? 'receive' : kind & PUBLISH ? 'publish' : 'subscribe'
  return { action, qos: (bit % 3) as QoS, retain: bit >= 3 && bit < 6 } as const
}

export const hasAll = (bits: number, wanted: number): boolean => (bits & wanted) === wanted

export interface Scope {
  permission: 'allow' | 'deny'
  action: 'publish' | 'subscribe' | 'all'
  qos?: readonly QoS[] | undefined
  retain?: boolean | undefined
  receive?: boolean | undefined
}

/** The kinds and traits of a rule or grant. */
export function bitsOf({ permission, action, qos, retain, receive }: Scope): number {
  const allows = permission === 'allow'
  let bits = allows ? 0 : REFUSES | REACHES_DOLLAR
  // Subscriptions have no retain flag, and deliveries are judged by neither: there, a narrowed allow allows and a
  // narrowed deny refuses nothing.
  const subscribes = action !== 'publish' && (allows || retain === undefined)
  for (const level of qos ?? QOS_LEVELS) {
    if (action !== 'subscribe') bits |= publishKind(level, retain ?? false) | publishKind(level, retain ?? true)
    if (subscribes) bits |= subscribeKind(level, false) | subscribeKind(level, true)
  }
  if (subscribes && allows) bits |= RECEIVE
  if (subscribes && !allows && qos === undefined) bits |= RECEIVE | DROPS
  if (receive !== false) return bits
  // A shared subscription is not granted without its deliveries: one that was refused would be lost to the whole group.
  return bits & ~(RECEIVE | DROPS | (allows ? SHARED_SUBSCRIBE : 0))
}
