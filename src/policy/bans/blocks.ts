import { randomBytes } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import type { Ban, BanTexts } from './ban.ts'

export const newBanId = (): string => randomBytes(8).toString('hex')

const MOST_BLOCKS = 50_000

interface Block {
  key: string
  ban: Ban
  /** By the monotonic clock. */
  endsAt: number
}

/** The blocks that one limit has set. When it is full, the one that has refused nobody for longest goes first. */
export class Blocks {
  readonly #kind: Ban['kind']
  readonly #byId = new Map<string, Block>()
  readonly #byKey: LRUCache<string, Block>

  constructor(kind: Exclude<Ban['kind'], 'ban'>, most = MOST_BLOCKS) {
    this.#kind = kind
    this.#byKey = new LRUCache({
      maxSize: most,
      sizeCalculation: () => 1,
      dispose: ({ ban }) => void this.#byId.delete(ban.id),
    })
  }

  /** `key` is what the limit knows the client by, and `texts` is what operators are shown. */
  set(key: string, texts: BanTexts, milliseconds: number): void {
    const createdAt = Date.now()
    const known = Object.fromEntries(Object.entries(texts).filter(([, text]) => text))
    const ban = { id: newBanId(), kind: this.#kind, ...known, createdAt, expiresAt: createdAt + milliseconds }
    const block = { key, ban, endsAt: performance.now() + milliseconds }
    this.#byKey.set(key, block)
    this.#byId.set(ban.id, block)
  }

  find(key: string): Ban | undefined {
    return this.#inForce(this.#byKey.get(key))
  }

  get(id: string): Ban | undefined {
    return this.#inForce(this.#byId.get(id))
  }

  *list(): Generator<Ban> {
    for (const block of this.#byId.values()) if (this.#inForce(block)) yield block.ban
  }

  remove(id: string): Ban | undefined {
    const block = this.#byId.get(id)
    const ban = this.#inForce(block)
    if (block) this.#byKey.delete(block.key)
    return ban
  }

  clear(): void {
    this.#byKey.clear()
  }

  #inForce(block: Block | undefined): Ban | undefined {
    if (!block || block.endsAt > performance.now()) return block?.ban
    this.#byKey.delete(block.key)
    return undefined
  }
}
