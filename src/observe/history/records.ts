// Records of any length in one buffer outside the heap, chained from blocks of one size, and listed in the order of time.

/** Stands for no record. Any other is named by the index of its first block. */
export const NONE = -1

const BLOCK = 64
/** What a block costs, with its link to the next. */
export const BLOCK_COST = BLOCK + 4

// A record's header. The first three count in 8 bytes from the start of its block, and the others in 4.
export const Wide = { serial: 0, time: 1, ordinal: 2 } as const
export const Narrow = { older: 6, newer: 7, nextInLane: 8, lane: 9, client: 10, pause: 11, length: 12 } as const
const HEADER = 52

type ValueOf<Table> = Table[keyof Table]

const blocksFor = (length: number): number => Math.ceil((HEADER + length) / BLOCK)
export const recordCost = (length: number): number => blocksFor(length) * BLOCK_COST

export class Records {
  /** Where a record is put together before `add` takes it. */
  readonly scratch: Buffer
  /** In bytes. */
  used = 0
  oldest = NONE
  newest = NONE
  /** That of the latest record. No two have the same. */
  serial = 0
  readonly #bytes: Buffer
  readonly #wide: Float64Array
  readonly #narrow: Int32Array
  readonly #links: Int32Array
  readonly #scratchAt: number
  #free = NONE
  /** The system gives a page memory when it is first written, so blocks that were used before are taken first. */
  #untouched = 0

  constructor(size: number, longestRecord: number) {
    const blocks = Math.floor(size / BLOCK_COST)
    this.#scratchAt = blocks * BLOCK
    // A whole block more, since whole blocks are copied from the scratch.
    const memory = new ArrayBuffer(this.#scratchAt + longestRecord + BLOCK)
    this.#bytes = Buffer.from(memory)
    this.#wide = new Float64Array(memory, 0, this.#scratchAt / 8)
    this.#narrow = new Int32Array(memory, 0, memory.byteLength >> 2)
    this.#links = new Int32Array(blocks)
    this.scratch = Buffer.from(memory, this.#scratchAt, longestRecord)
  }

  wide(record: number, field: ValueOf<typeof Wide>): number {
    return this.#wide[record * (BLOCK / 8) + field] as number
  }

  setWide(record: number, field: ValueOf<typeof Wide>, value: number): void {
    this.#wide[record * (BLOCK / 8) + field] = value
  }

  get(record: number, field: ValueOf<typeof Narrow>): number {
    return this.#narrow[record * (BLOCK / 4) + field] as number
  }

  set(record: number, field: ValueOf<typeof Narrow>, value: number): void {
    this.#narrow[record * (BLOCK / 4) + field] = value
  }

  /** Stores the first bytes of the scratch. The caller has seen to it that they fit. */
  add(length: number): number {
    const record = this.#takeBlock()
    let from = this.#scratchAt + BLOCK - HEADER
    this.#copy(this.#scratchAt, record * BLOCK + HEADER, BLOCK - HEADER)
    let last = record
    for (const end = this.#scratchAt + length; from < end; from += BLOCK) {
      const block = this.#takeBlock()
      this.#links[last] = block
      this.#copy(from, block * BLOCK, BLOCK)
      last = block
    }
    this.#links[last] = NONE
    this.used += recordCost(length)
    this.set(record, Narrow.length, length)
    this.setWide(record, Wide.serial, ++this.serial)
    return record
  }

  /** All three are multiples of 4. For so few bytes, a loop beats `copyWithin`. */
  #copy(from: number, to: number, length: number): void {
    const words = this.#narrow
    for (let at = 0; at < length >> 2; at++) words[(to >> 2) + at] = words[(from >> 2) + at] as number
  }

  #takeBlock(): number {
    const block = this.#free
    if (block === NONE) return this.#untouched++
    this.#free = this.#links[block] as number
    return block
  }

  free(record: number): void {
    let last = record
    while (this.#links[last] !== NONE) last = this.#links[last] as number
    this.#links[last] = this.#free
    this.#free = record
    this.used -= this.cost(record)
  }

  cost(record: number): number {
    return recordCost(this.get(record, Narrow.length))
  }

  /** A copy of its bytes. */
  read(record: number): Buffer {
    const copy = Buffer.allocUnsafe(this.get(record, Narrow.length))
    let at = this.#bytes.copy(copy, 0, record * BLOCK + HEADER, (record + 1) * BLOCK)
    for (let block = this.#links[record] as number; block !== NONE; block = this.#links[block] as number) {
      at += this.#bytes.copy(copy, at, block * BLOCK, (block + 1) * BLOCK)
    }
    return copy
  }

  /** Puts it at the end of the order of time. */
  list(record: number): void {
    this.set(record, Narrow.older, this.newest)
    this.set(record, Narrow.newer, NONE)
    if (this.newest === NONE) this.oldest = record
    else this.set(this.newest, Narrow.newer, record)
    this.newest = record
  }

  unlist(record: number): void {
    const older = this.get(record, Narrow.older)
    const newer = this.get(record, Narrow.newer)
    if (older === NONE) this.oldest = newer
    else this.set(older, Narrow.newer, newer)
    if (newer === NONE) this.newest = older
    else this.set(newer, Narrow.older, older)
  }
}
