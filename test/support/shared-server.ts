import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, expect } from 'vitest'
import { accepts } from './programs.ts'

/**
 * Returns what starts a server that takes long to start, once for all tests of the enclosing `describe`. `start` gets a
 * folder, and `serve`, which runs a program there at low priority until its port opens.
 */
export function sharedServer(start) {
  const cleanUps = []
  let started: Promise<{ port: number; url: string }> | undefined
  afterAll(async () => {
    for (const cleanUp of cleanUps.reverse()) await cleanUp()
  })

  function begin() {
    const folder = mkdtempSync(join(tmpdir(), 'mproxy-server-'))
    cleanUps.push(() => rmSync(folder, { recursive: true, force: true }))
    // A script may run the server as its child, so each program gets a process group, which ends together.
    async function serve(port, command, env) {
      const child = spawn('nice', command, { cwd: folder, env, detached: true, stdio: ['ignore', 'ignore', 'pipe'] })
      const exited = once(child, 'exit')
      const isRunning = () => child.exitCode === null && child.signalCode === null
      let errors = ''
      child.stderr.on('data', (text) => {
        errors = (errors + text).slice(-4000)
      })
      cleanUps.push(() => isRunning() && process.kill(-child.pid, 'SIGKILL') && exited)
      await expect.poll(() => !isRunning() || accepts(port), { timeout: 300_000, interval: 250 }).toBe(true)
      if (!isRunning()) throw new Error(`${command[0]} ended with status ${child.exitCode}:\n${errors}`)
    }
    return start(folder, serve)
  }

  return () => {
    started ??= begin()
    return started
  }
}
