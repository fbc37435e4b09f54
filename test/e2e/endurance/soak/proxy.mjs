import { fork } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'

const near = (path) => fileURLToPath(new URL(path, import.meta.url))

/** The built command, with tenants, an ACL and a hook, seen from outside. */
export class Command {
  /** Log lines that tell of a defect. */
  defects = []
  /** Its `auth` section, if it is to have one. */
  auth = undefined
  #file
  #brokerUrl
  #servicePort
  #policyPort
  #revision = 0
  #stderr = ''

  constructor(folder) {
    this.#file = join(folder, 'mproxy.yaml')
  }

  async start(brokerUrl, servicePort, policyPort, capMiB) {
    this.#policyPort = policyPort
    this.#servicePort = servicePort
    this.#brokerUrl = brokerUrl
    this.writeConfig()
    const execArgv = [
      '--expose-gc',
      `--max-old-space-size=${capMiB >> 1}`,
      '--import',
      import.meta.resolve('./probe.mjs'),
    ]
    this.child = fork(near('../../../../dist/cmd/mproxy.js'), ['-c', this.#file], { execArgv, silent: true, env: {} })
    this.child.stderr.on('data', (text) => {
      this.#stderr = (this.#stderr + text).slice(-4000)
    })
    this.exited = once(this.child, 'exit').then(([status, signal]) => status ?? signal)
    this.urls = []
    const ready = new Promise((resolve) => {
      createInterface({ input: this.child.stdout }).on('line', (text) => {
        const { msg, url, cause } = JSON.parse(text)
        if (msg === 'listening') this.urls.push(url)
        if (msg === 'admin listening') this.adminUrl = url
        if (msg === 'ready') resolve()
        if (cause === 'internal' || /^(unhandled|uncaught)/.test(msg)) this.defects.push(text)
      })
    })
    await this.whileAlive(ready)
  }

  /** Rejects if the proxy exits before `work` is done. */
  whileAlive(work) {
    const died = this.exited.then((status) =>
      Promise.reject(new Error(`mproxy exited with ${status}:\n${this.#stderr}`)),
    )
    return Promise.race([work, died])
  }

  /** Each time with other rules, which all allow the same to the clients of the soak. */
  writeConfig({ broken = false } = {}) {
    const revision = ++this.#revision
    const filler = Array.from({ length: 200 }, (_, index) => ({ allow: 'all', topics: [`r${revision}/${index}/#`] }))
    const config = {
      listeners: [{ url: 'mqtt://127.0.0.1:0' }, { url: 'ws://127.0.0.1:0/mqtt' }],
      broker: { url: this.#brokerUrl },
      admin: { url: 'http://127.0.0.1:0' },
      hooks: [{ module: near('hook.mjs'), timeout: '3s', options: { servicePort: this.#servicePort } }],
      auth: this.auth,
      tenants: { from: '${username}' },
      acl: {
        rules: [
          { allow: 'all', topics: ['open/#'] },
          { deny: 'subscribe', topics: ['open/a/secret'] },
          { deny: 'all', topics: ['closed/#'] },
          ...filler,
        ],
        // Only the streams get this far. Their answers expire within every outage.
        http: { url: `http://127.0.0.1:${this.#policyPort}/allow`, cache: '200ms', timeout: '3s' },
      },
      limits: { connectTimeout: '3s', client: { messagesPerSecond: 50_000 + revision } },
      shutdown: { drain: '200ms' },
    }
    writeFileSync(`${this.#file}.new`, JSON.stringify(broken ? { ...config, misspelt: true } : config))
    renameSync(`${this.#file}.new`, this.#file)
  }

  /** The most memory that it has had resident, in bytes. */
  get peak() {
    return 1024 * Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${this.child.pid}/status`, 'utf8'))?.[1] ?? 0)
  }

  async holdings() {
    this.child.send('measure')
    const [inside] = await once(this.child, 'message')
    return { ...inside, descriptors: readdirSync(`/proc/${this.child.pid}/fd`).length }
  }

  /** Resolves to a function that sums the series which begin with a text. */
  async metrics() {
    const lines = (await (await fetch(`${this.adminUrl}/metrics`)).text()).split('\n')
    return (start) =>
      lines.filter((line) => line.startsWith(start)).reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0)
  }
}
