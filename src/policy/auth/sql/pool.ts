import { Socket } from 'node:net'
import { onFirstUse } from '../../../runtime/first-use.ts'
import { type Caller, WorkQueue } from '../../../runtime/work-queue.ts'
import { type Connect, type Connection, QueryError, type Result, TooManyRowsError } from './connection.ts'
import type { Target } from './target.ts'

const MOST_CONNECTIONS = 8
const MOST_WAITING = 10_000
/** Shorter than a firewall or a load balancer remembers a silent connection. */
const IDLE = 60_000

const DRIVERS = {
  postgres: onFirstUse(() => import('./postgres.ts')),
  mysql: onFirstUse(() => import('./mysql.ts')),
}

interface Pooled {
  readonly socket: Socket
  readonly connection: Promise<Connection>
  idle?: NodeJS.Timeout
}

/** Is told how each query that was sent has ended. */
export type Observer = (failure: Error | undefined) => void

/** Connections to one database. None is opened before a query needs it, and the work queue bounds their number. */
export class Pool {
  readonly target: Target
  readonly #connect: Connect
  readonly #observe: Observer
  readonly #queue = new WorkQueue(MOST_CONNECTIONS, MOST_WAITING)
  readonly #idle: Pooled[] = []
  readonly #busy = new Set<Pooled>()
  #phase: 'open' | 'draining' | 'closed' = 'open'

  private constructor(target: Target, connect: Connect, observe: Observer) {
    this.target = target
    this.#connect = connect
    this.#observe = observe
  }

  static async for(target: Target, observe: Observer): Promise<Pool> {
    return new Pool(target, (await DRIVERS[target.dialect]()).connect, observe)
  }

  query(text: string, values: (string | null)[], caller: Caller = {}): Promise<Result> {
    const task = async (signal: AbortSignal) => {
      try {
        const result = await this.#send(text, values, signal)
        this.#observe(undefined)
        return result
      } catch (error) {
        if (this.#phase === 'open') this.#observe(error as Error)
        throw error
      }
    }
    return this.#queue.run(task, { ...caller, timeout: this.target.timeout })
  }

  /** Lets the logins that are under way finish, and keeps no connection after them. */
  drain(): void {
    this.#phase = 'draining'
    this.#endIdle()
  }

  close(): void {
    this.#phase = 'closed'
    this.#endIdle()
    for (const { socket } of this.#busy) socket.destroy()
  }

  async #send(text: string, values: (string | null)[], signal: AbortSignal): Promise<Result> {
    const kept = this.#idle.pop()
    if (kept) {
      try {
        return await this.#use(kept, text, values, signal)
      } catch (error) {
        if (error instanceof QueryError) throw error
        // The server has restarted or failed over, so the others are no better. A new connection may well work.
        this.#endIdle()
        if (signal.aborted) throw error
      }
    }
    return this.#use(this.#open(), text, values, signal)
  }

  #open(): Pooled {
    if (this.#phase === 'closed') throw new Error('mproxy is stopping')
    const socket = new Socket().on('error', () => {})
    const pooled = { socket, connection: this.#connect(this.target, socket) }
    socket.once('close', () => this.#takeFromIdle(pooled))
    return pooled
  }

  async #use(pooled: Pooled, text: string, values: (string | null)[], signal: AbortSignal): Promise<Result> {
    clearTimeout(pooled.idle)
    this.#busy.add(pooled)
    let connected = false
    try {
      const result = await new Promise<Result>((resolve, reject) => {
        signal.addEventListener('abort', () => reject(signal.reason))
        const ask = (connection: Connection) => {
          connected = true
          return connection.query(text, values)
        }
        pooled.connection.then(ask).then(resolve, reject)
      })
      this.#release(pooled)
      return result
    } catch (error) {
      if (connected && error instanceof QueryError && !(error instanceof TooManyRowsError)) this.#release(pooled)
      else pooled.socket.destroy()
      throw error
    } finally {
      this.#busy.delete(pooled)
    }
  }

  #release(pooled: Pooled): void {
    if (this.#phase !== 'open') this.#end(pooled)
    else if (!pooled.socket.destroyed) {
      pooled.idle = setTimeout(() => this.#end(pooled), IDLE).unref()
      this.#idle.push(pooled)
    }
  }

  #takeFromIdle(pooled: Pooled): void {
    clearTimeout(pooled.idle)
    const at = this.#idle.indexOf(pooled)
    if (at !== -1) this.#idle.splice(at, 1)
  }

  #endIdle(): void {
    for (const pooled of [...this.#idle]) this.#end(pooled)
  }

  /** A server that does not answer the goodbye keeps neither the socket nor the process. */
  #end(pooled: Pooled): void {
    this.#takeFromIdle(pooled)
    void pooled.connection.then((connection) => connection.end())
    pooled.socket.unref()
    setTimeout(() => pooled.socket.destroy(), this.target.timeout).unref()
  }
}
