import { createRequire } from 'node:module'
import { fileURLToPath } from 'node:url'
import { type ResourceLimits, type TransferListItem, Worker, type WorkerOptions } from 'node:worker_threads'

/** Runs a module in a worker thread. `module` is its URL in the source, ending in `.ts`. */
export function startWorker(module: URL, options: WorkerOptions): Worker {
  const source = fileURLToPath(module)
  // The program's own flags, such as --import or an inspector's port, are not meant for this thread.
  const own = { ...options, execArgv: [] }
  if (!import.meta.url.endsWith('.ts')) return new Worker(source.replace(/\.ts$/, '.js'), own)
  // Run from source, as in the tests. Node 20 cannot load TypeScript by itself.
  const [jiti, entry] = [createRequire(import.meta.url).resolve('jiti'), source].map((path) => JSON.stringify(path))
  return new Worker(`require(${jiti}).createJiti(${entry}).import(${entry})`, { ...own, eval: true })
}

/** A worker thread that runs one module. It starts when it is asked something, and ends when it is idle. */
export class Thread<Request, Reply> {
  readonly #module: URL
  readonly #limits: ResourceLimits
  readonly #idleMs: number
  #worker: Worker | undefined
  #idle: NodeJS.Timeout | undefined
  #pending: { resolve(reply: Reply): void; reject(error: Error): void } | undefined

  constructor(module: URL, limits: ResourceLimits, idleMs: number) {
    this.#module = module
    this.#limits = limits
    this.#idleMs = idleMs
  }

  /** One request at a time. Rejects if the thread dies or does not answer; the next request then starts another. */
  async ask(request: Request, timeoutMs: number, transfer: TransferListItem[] = []): Promise<Reply> {
    clearTimeout(this.#idle)
    this.#worker ??= this.#start()
    // This timer also keeps the process alive for the answer.
    const timeout = setTimeout(() => this.#stop(new Error('the thread did not answer')), timeoutMs)
    try {
      return await new Promise<Reply>((resolve, reject) => {
        this.#pending = { resolve, reject }
        this.#worker?.postMessage(request, transfer)
      })
    } finally {
      this.#pending = undefined
      clearTimeout(timeout)
      this.#idle = setTimeout(() => this.#stop(), this.#idleMs).unref()
    }
  }

  #start(): Worker {
    const worker = startWorker(this.#module, { resourceLimits: this.#limits })
    const fail = (error: Error) => this.#worker === worker && this.#stop(error)
    worker.on('message', (reply: Reply) => this.#worker === worker && this.#pending?.resolve(reply))
    worker.on('error', fail).on('exit', () => fail(new Error('the thread ended')))
    worker.unref()
    return worker
  }

  #stop(error?: Error): void {
    void this.#worker?.terminate()
    this.#worker = undefined
    if (error) this.#pending?.reject(error)
  }
}
