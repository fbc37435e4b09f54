import { once } from 'node:events'
import { existsSync, readdirSync } from 'node:fs'
import { createServer } from 'node:net'
import { delimiter, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { createJiti } from 'jiti'

const DEBIAN = '/usr/lib/postgresql'

function findProgram(name) {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN).map((version) => join(DEBIAN, version, 'bin')) : []
  const found = [...process.env.PATH.split(delimiter), ...versions].map((folder) => join(folder, name)).find(existsSync)
  if (!found) throw new Error('--database needs PostgreSQL; on Debian: apt-get install postgresql')
  return found
}

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address()
  await once(server.close(), 'close')
  return port
}

/** A real PostgreSQL that knows every username, with the password that all the soak's clients give. */
export async function soakDatabase() {
  const { startDatabase } = await createJiti(import.meta.url).import('../../../support/databases.ts')
  const server = await startDatabase('postgres', { port: await freePort(), findProgram })
  const user = "SELECT 'soak' AS password_hash WHERE ${username} <> ''"
  return {
    auth: { sql: { url: server.url, user, hash: { algorithm: 'plain' }, timeout: '2s' }, recheck: '5s' },
    async restart(downtime) {
      await server.stop()
      await sleep(downtime)
      await server.start()
    },
    remove: server.remove,
  }
}
