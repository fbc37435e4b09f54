import { join } from 'node:path'
import { expect } from 'vitest'
import { folderWith, freePort, start } from './programs.ts'

const PATIENCE = { timeout: 60_000 }

async function startNode(name, settings = [], program = 'nats-server') {
  const config = [
    `server_name: ${name}`,
    'listen: "127.0.0.1:-1"',
    'jetstream { store_dir: store }',
    'mqtt { listen: "127.0.0.1:-1" }',
    ...settings,
  ]
  const folder = folderWith({ 'nats.conf': `${config.join('\n')}\n` })
  const running = start(program, ['-c', join(folder, 'nats.conf')], { cwd: folder })
  await expect.poll(() => running.stderr, PATIENCE).toMatch(/Server is ready|\[FTL\]/)
  const [url, port] = /mqtt:\/\/127\.0\.0\.1:(\d+)/.exec(running.stderr) ?? []
  if (!url || running.stderr.includes('[FTL]')) throw new Error(`NATS did not start:\n${running.stderr}`)
  const isOld = /Version: +2\.\d\./.test(running.stderr)
  return { url, port: Number(port), running, isOld }
}

/** A NATS server with MQTT, on loopback, for this test. `settings` are more lines of its config. It `isOld` before 2.10. */
export const startNats = (settings = [], program = undefined) => startNode('single', settings, program)

/** The nodes of a NATS cluster on loopback, once they have a JetStream leader, without which they take no MQTT client. */
export async function startNatsCluster(size) {
  const ports = []
  while (ports.length < size) ports.push(await freePort())
  const routes = ports.map((port) => `"nats://127.0.0.1:${port}"`).join(', ')
  const nodes = await Promise.all(
    ports.map((port, index) =>
      startNode(`node-${index}`, [`cluster { name: test, listen: "127.0.0.1:${port}", routes: [${routes}] }`]),
    ),
  )
  await expect.poll(() => nodes.map(({ running }) => running.stderr).join(), PATIENCE).toMatch(/new metadata leader/)
  return nodes
}
