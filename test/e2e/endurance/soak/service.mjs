import { once } from 'node:events'
import { createServer } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'

/** What the hook, or `acl.http`, asks about the streams. It allows everything, while it runs. */
export class Service {
  answers = 0
  port = 0
  // Idle connections close soon, so that the proxy's descriptors return to their baseline.
  #server = createServer({ keepAliveTimeout: 500 }, (_request, response) => {
    this.answers++
    response.end('{"result":true}')
  })

  // The port may be in use for a moment, as the local end of some connection.
  async start(attempts = 20) {
    try {
      await once(this.#server.listen(this.port, '127.0.0.1'), 'listening')
      this.port = this.#server.address().port
    } catch (error) {
      if (attempts === 1) throw error
      await sleep(500)
      await this.start(attempts - 1)
    }
  }

  async restart(downtime) {
    this.#server.close()
    this.#server.closeAllConnections()
    await sleep(downtime)
    await this.start()
  }
}
