import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import net from 'node:net'
import { userInfo } from 'node:os'
import { delimiter, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'

/**
 * A Mosquitto that loses nothing by itself: it is stopped by SIGTERM, on which it saves its sessions, and it queues without
 * a limit for a client that is away.
 */
export class Broker {
  /** Counts both ends of a restart, so that it changes for a message that was sent during one. */
  restarts = 0
  #folder
  #child

  constructor(folder) {
    this.#folder = folder
  }

  async start() {
    const server = net.createServer().listen(0, '127.0.0.1')
    await once(server, 'listening')
    const { port } = server.address()
    await once(server.close(), 'close')
    this.url = `mqtt://127.0.0.1:${port}`
    const settings = [
      `user ${userInfo().username}`,
      `listener ${port} 127.0.0.1`,
      'allow_anonymous true',
      'set_tcp_nodelay true',
      'connection_messages false',
      'persistence true',
      `persistence_location ${this.#folder}/`,
      'max_queued_messages 0',
    ]
    writeFileSync(join(this.#folder, 'mosquitto.conf'), `${settings.join('\n')}\n`)
    await this.#launch()
  }

  async restart(downtime) {
    this.restarts++
    const exited = once(this.#child, 'exit')
    if (!this.#child.kill('SIGTERM')) throw new Error('Mosquitto has stopped by itself')
    await exited
    await sleep(downtime)
    await this.#launch()
    this.restarts++
  }

  kill() {
    this.#child?.kill('SIGKILL')
  }

  // The port may be in use for a moment, as the local end of some connection.
  async #launch(attempts = 20) {
    const env = { PATH: [process.env.PATH, '/usr/sbin', '/usr/local/sbin'].join(delimiter) }
    const child = spawn('mosquitto', ['-c', 'mosquitto.conf'], {
      cwd: this.#folder,
      env,
      stdio: ['ignore', 'ignore', 'pipe'],
    })
    this.#child = child
    let said = ''
    const running = await new Promise((resolve, reject) => {
      child.on('error', (error) => reject(new Error(`the soak needs mosquitto: ${error.message}`)))
      child.on('close', () => resolve(false))
      child.stderr.on('data', (text) => {
        said = (said + text).slice(-2000)
        if (said.includes(' running')) resolve(true)
      })
    })
    if (running) return
    if (attempts === 1) throw new Error(`Mosquitto did not start:\n${said}`)
    await sleep(500)
    await this.#launch(attempts - 1)
  }
}
