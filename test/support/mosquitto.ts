import { userInfo } from 'node:os'
import { join } from 'node:path'
import { expect } from 'vitest'
import { folderWith, freePort, start } from './programs.ts'

/**
 * A Mosquitto on loopback for this test. `settings` are lines of mosquitto.conf, and apply to the TCP listener; they may
 * name `files` by their relative paths.
 */
export async function startMosquitto({ settings = ['allow_anonymous true'], files = {}, websocket = false } = {}) {
  // Another process can take a free port before Mosquitto binds it.
  for (let attempt = 1; ; attempt++) {
    const [port, wsPort] = [await freePort(), await freePort()]
    const config = [
      `user ${userInfo().username}`,
      'set_tcp_nodelay true',
      `listener ${port} 127.0.0.1`,
      ...settings,
      ...(websocket ? [`listener ${wsPort} 127.0.0.1`, 'protocol websockets', 'socket_domain ipv4'] : []),
    ]
    const folder = folderWith({ ...files, 'mosquitto.conf': `${config.join('\n')}\n` })
    const running = start('mosquitto', ['-c', join(folder, 'mosquitto.conf')], { cwd: folder })
    await expect.poll(() => running.stderr).toMatch(/ running|Error/)
    if (!running.stderr.includes('Error')) {
      return { port, url: `mqtt://127.0.0.1:${port}`, wsUrl: `ws://127.0.0.1:${wsPort}/mqtt`, folder, running }
    }
    if (attempt === 3) throw new Error(`Mosquitto did not start:\n${running.stderr}`)
  }
}
