/** Runs a bounded number of tasks at once, in order, with a bounded number waiting. */
export class WorkQueue {
  readonly #waiting = new Set<() => void>()
  readonly #mostWaiting: number
  #free: number

  constructor(mostRunning: number, mostWaiting: number) {
    this.#free = mostRunning
    this.#mostWaiting = mostWaiting
  }

  /** Undefined where the queue is full. */
  run<Result>(task: () => Promise<Result>): Promise<Result> | undefined {
    return this.#free === 0 && this.#waiting.size >= this.#mostWaiting ? undefined : this.#runInTurn(task)
  }

  async #runInTurn<Result>(task: () => Promise<Result>): Promise<Result> {
    if (this.#free > 0) this.#free--
    else await new Promise<void>((resolve) => this.#waiting.add(resolve))
    try {
      return await task()
    } finally {
      const [next] = this.#waiting
      if (next) {
        this.#waiting.delete(next)
        next()
      } else this.#free++
    }
  }
}
