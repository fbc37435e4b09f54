/** A seeded source of choices (mulberry32). A case is a function of its seed alone. */
export class Random {
  #state

  constructor(seed) {
    this.#state = Math.imul(seed ^ (seed >>> 16), 0x9e3779b1)
  }

  /** From 0 up to, but not including, `bound`. */
  below(bound) {
    this.#state = (this.#state + 0x6d2b79f5) | 0
    let bits = Math.imul(this.#state ^ (this.#state >>> 15), this.#state | 1)
    bits ^= bits + Math.imul(bits ^ (bits >>> 7), bits | 61)
    return Math.floor((((bits ^ (bits >>> 14)) >>> 0) / 2 ** 32) * bound)
  }

  oneIn(count) {
    return this.below(count) === 0
  }

  pick(choices) {
    return choices[this.below(choices.length)]
  }

  /** One of the keys, each as likely as its value says. */
  weighted(weights) {
    let rest = this.below(Object.values(weights).reduce((sum, weight) => sum + weight))
    return Object.keys(weights).find((key) => {
      rest -= weights[key]
      return rest < 0
    })
  }

  list(least, most, make) {
    return Array.from({ length: least + this.below(most - least + 1) }, (_, index) => make(index))
  }

  bytes(count) {
    return Buffer.from(Array.from({ length: count }, () => this.below(256)))
  }

  /** The bytes in pieces, as reads might cut them. */
  cut(bytes) {
    const longest = Math.max(this.pick([1, 3, 20, 500, bytes.length]), bytes.length >> 7)
    const pieces = []
    for (let at = 0; at < bytes.length; at += pieces.at(-1).length) {
      pieces.push(bytes.subarray(at, at + 1 + this.below(longest)))
    }
    return pieces
  }
}
