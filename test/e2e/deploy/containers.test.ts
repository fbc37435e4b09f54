import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { parse } from 'yaml'
import { connectDevice } from '../../support/endpoint.ts'
import { folderWith, needs, ROOT, run, start } from '../../support/programs.ts'
import { buildImage, entryPoint, expectImageToServe, instruction } from './dockerfile.ts'
import { deployed, SECONDS_AFTER_DRAIN } from './files.ts'
import { asThisUser, localPlace, PASSWORD, passwordFile, statusOf } from './local.ts'

test('the Dockerfile copies all that the build and the proxy need, and its user is not root', {
  timeout: 90_000,
}, async () => {
  // `npm run test:package` installs and prunes for real.
  const borrowModules = (command) =>
    command
      .replace(/npm ci[^&]*/, `ln -s "${join(ROOT, 'node_modules')}" node_modules`)
      .replace(/npm prune[^&]*/, 'true')
  await expectImageToServe(await buildImage(borrowModules))
  expect(instruction('USER')).toMatch(/^[1-9]\d*:[1-9]\d*$/)
})

const { services, networks } = parse(deployed('compose/compose.yaml'))

test('Compose publishes no port of the broker, the admin server on loopback alone, and waits for the drain', () => {
  const { mproxy, mosquitto } = services
  expect(mosquitto.ports).toBeUndefined()
  expect(mosquitto.networks.map((name) => networks[name].internal)).toEqual([true])
  const { listeners, admin, shutdown } = parse(deployed('compose/config/mproxy.yaml'))
  const published = (url) => `${new URL(url).port}:${new URL(url).port}`
  expect(mproxy.ports).toEqual([...listeners.map(({ url }) => published(url)), `127.0.0.1:${published(admin.url)}`])
  const seconds = (duration) => Number(/^(\d+)s$/.exec(duration)[1])
  expect(seconds(mproxy.stop_grace_period)).toBeGreaterThanOrEqual(seconds(shutdown.drain) + SECONDS_AFTER_DRAIN)
})

needs('mosquitto', 'mosquitto_sub')('the commands, configs and health check of Compose work together', async () => {
  const { root, ports, map } = await localPlace()
  for (const name of ['config', 'data']) mkdirSync(join(root, 'mosquitto', name), { recursive: true })
  writeFileSync(join(root, 'mosquitto/config/mosquitto.conf'), asThisUser(map(deployed('compose/mosquitto.conf'))))
  const [broker, ...brokerArgs] = services.mosquitto.command.map(map)
  start(broker, brokerArgs)
  const [, check, ...checkArgs] = services.mosquitto.healthcheck.test.map(map)
  await expect.poll(async () => (await run(check, checkArgs)).status).toBe(0)

  const config = map(deployed('compose/config/mproxy.yaml')).replace('//mosquitto:', '//127.0.0.1:')
  mkdirSync(map(services.mproxy.volumes.find((volume) => volume.startsWith('state:')).split(':')[1]), {
    recursive: true,
  })
  const cwd = folderWith({ 'mproxy.yaml': config, passwd: await passwordFile() })
  const [program, ...args] = entryPoint()
  const env = Object.fromEntries(Object.keys(services.mproxy.environment).map((name) => [name, 'a-long-random-token']))
  start(program, args, { cwd, env })
  await expect.poll(() => statusOf(`http://127.0.0.1:${ports[9183]}/readyz`)).toBe(200)
  const url = `mqtt://127.0.0.1:${ports[1883]}`
  expect((await connectDevice(url)).connack.code).not.toBe(0)
  const device = await connectDevice(url, { id: 'sensor', username: 'sensor', password: PASSWORD })
  expect(await device.subscribe(['devices/sensor/#', '#'])).toEqual([0, 0x80])
})
