import { ConcurrencyLimit } from './concurrency-limit.ts'
import { WaitingLine } from './waiting-line.ts'

/** Background work may hold this share of the places. */
const BACKGROUND_SHARE = 0.25
/** While other work waits, background work gets one start in so many. */
const BACKGROUND_EVERY = 10
/** A task is not started with less than this many times the usual service time left. */
const MARGIN = 1.1
/** The longest that work is held back for want of a first measurement, in milliseconds. */
const LONGEST_RAMP = 600

/** The queue gave no result: the work did not fit, was too slow, or was no longer wanted. */
export class NotServedError extends Error {}

// Shared, since a flood is refused thousands of times a second, and a stack trace is dear.
const OVERLOADED = new NotServedError('too many are waiting to be served in time')
const TIMED_OUT = new NotServedError('no answer in time')
const ABANDONED = new NotServedError('the client has left')

/** On whose behalf work is done. */
export interface Caller {
  /** Aborted when the result is no longer wanted. */
  readonly signal?: AbortSignal | undefined
  /** Nobody is kept waiting by it: it yields to other work, and its timeout runs only from its start. */
  readonly background?: boolean | undefined
}

export interface WorkOptions extends Caller {
  /** In milliseconds, for waiting and running together. */
  readonly timeout: number
  /** Calls with the same key share one task, which is wanted for as long as one of them remains. */
  readonly key?: string | undefined
}

/** `signal` is aborted at the timeout. The task keeps its place until it settles. */
export type Task<Result> = (signal: AbortSignal) => Promise<Result>

interface Waiter {
  resolve(result: unknown): void
  reject(error: unknown): void
}

interface Job {
  readonly task: Task<unknown>
  readonly timeout: number
  readonly background: boolean
  readonly key: string | undefined
  readonly arrived: number
  readonly waiters: Set<Waiter>
  timer?: NodeJS.Timeout
  /** Set once it runs. */
  controller?: AbortController
}

/**
 * Runs tasks against something of limited capacity, and keeps its throughput however much is offered. It refuses at once
 * what would not finish in time, and starts nothing for a caller that has left. A task that has begun runs on, since the
 * service works on it either way, and a caller that comes back can join it. Use one queue for each service.
 */
export class WorkQueue {
  readonly #mostRunning: number
  readonly #mostWaiting: number
  readonly #shared = new Map<string, Job>()
  readonly #background = new Set<Job>()
  #line = new WaitingLine<Job>()
  #limit: ConcurrencyLimit
  #ramp: NodeJS.Timeout | undefined
  #running = 0
  #runningInBackground = 0
  #startsSinceBackground = 0

  constructor(mostRunning: number, mostWaiting: number) {
    this.#mostRunning = mostRunning
    this.#mostWaiting = mostWaiting
    this.#limit = new ConcurrencyLimit(mostRunning)
  }

  /** Rejects with the task's own error, or with a NotServedError. */
  run<Result>(task: Task<Result>, { timeout, signal, background = false, key: name }: WorkOptions): Promise<Result> {
    if (signal?.aborted) return Promise.reject(ABANDONED)
    // Apart, so that no login waits at the pace of the background.
    const key = name === undefined ? undefined : `${background} ${name}`
    const shared = key === undefined ? undefined : this.#shared.get(key)
    if (shared) return this.#join(shared, signal) as Promise<Result>
    if (!this.#hasRoom(background, timeout)) return Promise.reject(OVERLOADED)

    const job: Job = { task, timeout, background, key, arrived: performance.now(), waiters: new Set() }
    const result = this.#join(job, signal) as Promise<Result>
    if (key !== undefined) this.#shared.set(key, job)
    if (background) this.#background.add(job)
    else {
      this.#line.add(job)
      this.#startTimer(job)
    }
    this.#advance()
    this.#trim(timeout)
    if (this.#line.size > 0) this.#ramp ??= setTimeout(() => this.#rampUp(), Math.min(timeout / 8, LONGEST_RAMP))
    return result
  }

  #rampUp(): void {
    this.#limit.stopWaitingForAnswers()
    this.#advance()
  }

  /** A free place is always given, so that work goes on being measured, and the end of an outage is noticed. */
  #hasRoom(background: boolean, timeout: number): boolean {
    if (background) return this.#background.size < this.#mostWaiting
    return this.#running < this.#limit.value || this.#line.newestFirst || this.#line.size < this.#room(timeout)
  }

  #room(timeout: number): number {
    return Math.min(this.#line.room(this.#limit.expected, timeout), this.#mostWaiting)
  }

  #trim(timeout: number): void {
    for (const job of this.#line.trim(this.#room(timeout))) this.#reject(job, OVERLOADED)
  }

  #join(job: Job, signal: AbortSignal | undefined): Promise<unknown> {
    let waiter: Waiter
    const result = new Promise((resolve, reject) => {
      waiter = { resolve, reject }
      job.waiters.add(waiter)
    })
    if (!signal) return result
    const leave = () => {
      job.waiters.delete(waiter)
      waiter.reject(ABANDONED)
      if (!job.background) this.#line.noteGivingUp(job.timeout)
      if (job.waiters.size === 0 && !job.controller) this.#cancel(job, ABANDONED)
    }
    signal.addEventListener('abort', leave)
    return result.finally(() => signal.removeEventListener('abort', leave))
  }

  #startTimer(job: Job): void {
    job.timer = setTimeout(() => this.#cancel(job, TIMED_OUT), job.timeout)
  }

  #cancel(job: Job, error: Error): void {
    if (job.controller) job.controller.abort(error)
    else if (job.background) this.#background.delete(job)
    else this.#line.remove(job)
    this.#reject(job, error)
  }

  #reject(job: Job, error: unknown): void {
    for (const waiter of this.#finish(job)) waiter.reject(error)
  }

  /** Returns those who are still to be told. */
  #finish(job: Job): Waiter[] {
    clearTimeout(job.timer)
    if (job.key !== undefined && this.#shared.get(job.key) === job) this.#shared.delete(job.key)
    const waiters = [...job.waiters]
    job.waiters.clear()
    return waiters
  }

  #advance(): void {
    while (this.#running < this.#limit.value) {
      const job = this.#nextInBackground() ?? this.#line.next()
      if (!job) return
      if (this.#isTooLate(job)) this.#reject(job, OVERLOADED)
      else void this.#execute(job)
    }
  }

  #nextInBackground(): Job | undefined {
    if (this.#runningInBackground >= this.#limit.value * BACKGROUND_SHARE) return undefined
    if (this.#line.size > 0 && this.#startsSinceBackground < BACKGROUND_EVERY - 1) return undefined
    const [job] = this.#background
    if (job) this.#background.delete(job)
    return job
  }

  #isTooLate({ background, arrived, timeout }: Job): boolean {
    const waited = performance.now() - arrived
    // One that has hardly waited is tried whatever the measurements say, as they may be an outage's.
    return !background && waited > Math.max(timeout - this.#line.usual * MARGIN, timeout / 10)
  }

  async #execute(job: Job): Promise<void> {
    job.controller = new AbortController()
    const { signal } = job.controller
    const load = ++this.#running
    this.#startsSinceBackground = job.background ? 0 : this.#startsSinceBackground + 1
    if (job.background) {
      this.#runningInBackground++
      this.#startTimer(job)
    }
    const began = performance.now()
    try {
      // Wrapped, so that a task that throws at once does not come back into `advance` from within it.
      const result = await (async () => job.task(signal))()
      this.#measure(job, performance.now() - began, load)
      for (const waiter of this.#finish(job)) waiter.resolve(result)
    } catch (error) {
      // A quick failure says nothing of how long the work takes. A timeout says that it takes at least so long.
      const took = performance.now() - began
      if (signal.aborted && took > this.#line.usual) this.#measure(job, took, load)
      this.#reject(job, error)
    }
    this.#running--
    if (job.background) this.#runningInBackground--
    this.#advance()
    this.#trim(job.timeout)
    if (this.#running === 0) this.#forgetMeasurements()
  }

  #measure({ timeout }: Job, took: number, load: number): void {
    this.#line.measure(took)
    this.#limit.measure(took, load, timeout, this.#line.size + this.#background.size > 0)
  }

  /** The next work may come much later, and is not to be refused for a slow spell that is over. */
  #forgetMeasurements(): void {
    clearTimeout(this.#ramp)
    this.#ramp = undefined
    this.#line = new WaitingLine()
    this.#limit = new ConcurrencyLimit(this.#mostRunning)
  }
}
