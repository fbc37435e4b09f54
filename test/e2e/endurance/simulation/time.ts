const { setImmediate: realImmediate } = globalThis
const promisesSettled = () => new Promise((resolve) => realImmediate(resolve))
const EPOCH = Date.UTC(2030, 0)

/** Virtual time, in milliseconds from 0. The policy uses the global timers and clocks, so `during` replaces those. */
export class Time {
  now = 0
  /** The latest first. */
  #timers = []

  after(delay, callback) {
    const timer = { at: this.now + delay, callback, global: false, ref: () => timer, unref: () => timer }
    this.#timers.splice(this.#timers.findLastIndex(({ at }) => at > timer.at) + 1, 0, timer)
    return timer
  }

  cancel(timer) {
    const index = this.#timers.indexOf(timer)
    if (index !== -1) this.#timers.splice(index, 1)
  }

  sleep(delay) {
    return new Promise((resolve) => this.after(delay, resolve))
  }

  /** The timers that were set through the globals, which only the proxy uses. */
  get proxyTimers() {
    return this.#timers.filter(({ global }) => global)
  }

  /** Runs until `done` holds, nothing is left to happen, or `limit` has passed. */
  async run(limit, done = () => false) {
    const end = this.now + limit
    await promisesSettled()
    while (!done() && this.#timers.at(-1)?.at <= end) {
      const { at, callback } = this.#timers.pop()
      this.now = at
      callback()
      await promisesSettled()
    }
  }

  async during(work) {
    const set = (delay, callback) => Object.assign(this.after(delay, callback), { global: true })
    const repeat = (callback, delay) => {
      const interval = { ref: () => interval, unref: () => interval }
      const again = () => {
        interval.next = set(delay, () => {
          again()
          callback()
        })
      }
      again()
      return interval
    }
    const fakes = [
      [globalThis, 'setTimeout', (callback, delay, ...rest) => set(Math.max(1, delay || 0), () => callback(...rest))],
      [globalThis, 'setImmediate', (callback, ...rest) => set(0, () => callback(...rest))],
      [globalThis, 'setInterval', repeat],
      [globalThis, 'clearTimeout', (timer) => this.cancel(timer)],
      [globalThis, 'clearImmediate', (timer) => this.cancel(timer)],
      [globalThis, 'clearInterval', (interval) => this.cancel(interval?.next)],
      [Date, 'now', () => EPOCH + Math.floor(this.now)],
      [performance, 'now', () => this.now],
    ]
    const real = fakes.map(([owner, name]) => [owner, name, owner[name]])
    for (const [owner, name, fake] of fakes) owner[name] = fake
    try {
      return await work()
    } finally {
      for (const [owner, name, original] of real) owner[name] = original
    }
  }
}
