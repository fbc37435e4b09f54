import type { EventClient } from '../../observe/events/types.ts'
import { counted } from '../../runtime/text/quantities.ts'

// Small enough for V8 to keep a hash in a Set without boxing it.
const HASH_BITS = 30

/** FNV-1a, with MurmurHash3's finish so that names that differ in a digit spread evenly. */
export function hashOf(text: string): number {
  let hash = 0x811c9dc5
  for (let at = 0; at < text.length; at++) hash = Math.imul(hash ^ text.charCodeAt(at), 0x01000193)
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b)
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35)
  return (hash ^ (hash >>> 16)) >>> (32 - HASH_BITS)
}

/** A client is one tenant, username and id, however often it connects. */
export const clientHash = ({ tenant, username, id }: EventClient): number => hashOf(`${tenant}\0${username}\0${id}`)

/** Counts distinct hashes. Beyond its capacity it keeps those in an ever smaller range, and estimates from them. */
export class Distinct {
  readonly #capacity: number
  #hashes = new Set<number>()
  #halvings = 0

  constructor(capacity = 2048) {
    this.#capacity = capacity
  }

  get count(): number {
    return this.#hashes.size * 2 ** this.#halvings
  }

  get exact(): boolean {
    return this.#halvings === 0
  }

  /** How many hashes it holds. */
  get size(): number {
    return this.#hashes.size
  }

  add(hash: number): void {
    if (hash >>> (HASH_BITS - this.#halvings) !== 0) return
    this.#hashes.add(hash)
    this.shrinkTo(this.#capacity)
  }

  absorb(other: Distinct): void {
    while (this.#halvings < other.#halvings) this.#halve()
    for (const hash of other.#hashes) this.add(hash)
  }

  shrinkTo(size: number): void {
    while (this.#hashes.size > size) this.#halve()
  }

  #halve(): void {
    const shift = HASH_BITS - ++this.#halvings
    this.#hashes = new Set([...this.#hashes].filter((hash) => hash >>> shift === 0))
  }

  /** `3 clients`, `about 12,000 clients` */
  describe(noun: string): string {
    return this.exact ? counted(this.count, noun) : `about ${counted(Number(this.count.toPrecision(2)), noun)}`
  }
}
