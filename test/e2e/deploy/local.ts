// Runs what deploy/ describes as processes on this machine.
import { readFileSync } from 'node:fs'
import { userInfo } from 'node:os'
import { join } from 'node:path'
import { expect } from 'vitest'
import { folderWith, freePort, runCommand } from '../../support/programs.ts'

const PORTS = [1883, 1884, 8080, 8443, 8883, 9183, 11883, 18080, 18443, 18883]
const PATHS = /(?<=^|[\s:])\/(?:etc\/mproxy|run\/secrets|var\/(?:lib|log)\/mproxy|mosquitto)/gm

/** `map` moves a config's or an argument's paths into a new folder, and its addresses to free ports on loopback. */
export async function localPlace() {
  const root = folderWith()
  const ports = {}
  for (const port of PORTS) {
    do ports[port] = await freePort()
    while (Object.values(ports).filter((taken) => taken === ports[port]).length > 1)
  }
  const map = (text) =>
    text
      .replaceAll(new RegExp(`\\b(${PORTS.join('|')})\\b`, 'g'), (port) => ports[port])
      .replaceAll('0.0.0.0', '127.0.0.1')
      .replaceAll(PATHS, (path) => root + path)
  return { root, ports, map }
}

/** As root, Mosquitto would become a user who cannot read the test's folder. */
export const asThisUser = (mosquittoConfig) => `user ${userInfo().username}\n${mosquittoConfig}`

export const PASSWORD = 'correct horse'
let passwd: string | undefined

/** The text of a password file with the user `sensor`. */
export async function passwordFile() {
  if (passwd) return passwd
  const file = join(folderWith(), 'passwd')
  expect(await runCommand(['passwd', file, 'sensor'], { input: `${PASSWORD}\n` })).toMatchObject({ status: 0 })
  passwd = readFileSync(file, 'utf8')
  return passwd
}

/** The status of a GET; 0 where nothing answers. */
export const statusOf = (url, init) =>
  fetch(url, init).then(
    ({ status }) => status,
    () => 0,
  )
