const LINE_FEED = 0x0a
const CARRIAGE_RETURN = 0x0d

export class LineTooLong extends Error {}

/** Cuts a stream of bytes into lines, which may end in LF, CRLF or CR. */
export class LineSplitter {
  readonly #longest: number
  /** The beginning of a line that spans chunks. It is used again, since long lines would outrun the garbage collector. */
  #held = Buffer.alloc(0)
  #size = 0
  #afterReturn = false

  constructor(longest: number) {
    this.#longest = longest
  }

  /** The lines that this chunk completes, without their ends. Each is valid until the next is taken. Throws LineTooLong. */
  *push(chunk: Buffer): Generator<Buffer> {
    if (chunk.length === 0) return
    const find = (byte: number, from: number): number => {
      const at = chunk.indexOf(byte, from)
      return at === -1 ? chunk.length : at
    }
    let from = this.#afterReturn && chunk[0] === LINE_FEED ? 1 : 0
    this.#afterReturn = chunk.at(-1) === CARRIAGE_RETURN
    for (let feed = -1, carriage = -1; from < chunk.length; ) {
      if (feed < from) feed = find(LINE_FEED, from)
      if (carriage < from) carriage = find(CARRIAGE_RETURN, from)
      const end = Math.min(feed, carriage)
      const part = chunk.subarray(from, end)
      if (this.#size > 0 || end === chunk.length) this.#hold(part)
      if (end === chunk.length) return
      yield this.#size > 0 ? this.rest() : part
      from = end + (end === carriage && feed === end + 1 ? 2 : 1)
    }
  }

  /** Takes what has come since the last line end. */
  rest(): Buffer {
    const line = this.#held.subarray(0, this.#size)
    this.#size = 0
    return line
  }

  #hold(part: Buffer): void {
    const size = this.#size + part.length
    if (size > this.#longest) throw new LineTooLong(`a line is longer than ${this.#longest / 2 ** 20} MiB`)
    if (size > this.#held.length) {
      // Pages that are never written cost nothing, so a long line gets all the room at once.
      const grown = Buffer.allocUnsafeSlow(size > 2 ** 20 ? this.#longest : 2 * size)
      this.#held.copy(grown, 0, 0, this.#size)
      this.#held = grown
    }
    part.copy(this.#held, this.#size)
    this.#size = size
  }
}
