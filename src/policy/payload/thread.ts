import { createRequire } from 'node:module'
import { extname } from 'node:path'
import { fileURLToPath } from 'node:url'
import { type ResourceLimits, type TransferListItem, Worker } from 'node:worker_threads'

function startWorker(name: string, resourceLimits: ResourceLimits): Worker {
  const extension = extname(fileURLToPath(import.meta.url))
  const file = fileURLToPath(new URL(`./${name}${extension}`, import.meta.url))
  // The program's own flags, such as --import or --input-type, are not meant for this thread.
  const options = { resourceLimits, execArgv: [] }
  if (extension !== '.ts') return new Worker(file, options)
  // Run from source, as in the tests. Node 20 cannot load TypeScript by itself.
  const [jiti, entry] = [createRequire(import.meta.url).resolve('jiti'), file].map((path) => JSON.stringify(path))
  return new Worker(`require(${jiti}).createJiti(${entry}).import(${entry})`, { ...options, eval: true })
}

/** A worker thread that runs a module of this folder. It starts when it is asked something, and ends when it is idle. */
export class Thread<Request, Reply> {
  readonly #name: string
  readonly #limits: ResourceLimits
  readonly #idleMs: number
  #worker: Worker | undefined
  #idle: NodeJS.Timeout | undefined
  #pending: { resolve(reply: Reply): void; reject(error: Error): void } | undefined

  constructor(name: string, limits: ResourceLimits, idleMs: number) {
    this.#name = name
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
    const worker = startWorker(this.#name, this.#limits)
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
