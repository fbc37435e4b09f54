import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import mqtt from 'mqtt'
import { expect, onTestFinished, test } from 'vitest'
import { startMosquitto } from '../../support/mosquitto.ts'
import { folderWith, needs, runCommand, startCommand } from '../../support/programs.ts'
import { runningCommand, testProxy } from '../../support/proxy.ts'

async function connect(url) {
  const client = await mqtt.connectAsync(url, { reconnectPeriod: 0 })
  onTestFinished(() => client.endAsync(true))
  return client
}

const withHook = (source, config) => runningCommand({ hooks: ['./hook.mjs'], ...config }, { 'hook.mjs': source })

test('what init wrote runs, says what to try, and its hook refuses', async () => {
  const folder = folderWith()
  await runCommand(['init', folder])
  const read = (name) => readFileSync(join(folder, name), 'utf8')
  const config = read('mproxy.yaml').replace(/127\.0\.0\.1:\d+/g, '127.0.0.1:0')
  const running = await runningCommand(config, { 'hooks/first.ts': read('hooks/first.ts') })
  const { url } = running.listeners[0]
  await expect.poll(() => running.stderr).toContain(`mosquitto_sub -h 127.0.0.1 -p ${new URL(url).port}`)
  await (await connect(url)).publishAsync('private/x', '', { qos: 1 })
  await expect.poll(() => running.lines('denied')).toMatchObject([{ by: 'first', topic: 'private/x' }])
})

test('a config that names no broker is refused', async () => {
  const cwd = folderWith({ 'mproxy.yaml': 'listeners: [{ url: "mqtt://127.0.0.1:0" }]' })
  expect(await runCommand([], { cwd })).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('no broker is named'),
  })
})

test('a port in use gets one line and status 2, though a hook has left a timer', async () => {
  const { url } = (await testProxy()).listeners[0]
  const cwd = folderWith({ 'hook.mjs': 'setInterval(() => {}, 1000); export default { onConnect() {} }' })
  const result = await runCommand(['--listen', url, '--hook', 'hook.mjs'], { cwd })
  expect(result).toMatchObject({ status: 2, stderr: expect.stringMatching(/^.*in use.*\n$/) })
})

test('SIGTERM closes the hooks and exits with 0, after a stray rejection and despite a timer', async () => {
  const running = await withHook(
    `export default (_, { log }) => {
    setInterval(() => {}, 1000)
    return { onConnect() { Promise.reject(new Error('stray')) }, close: () => log.info('closed') }
  }`,
    { shutdown: { drain: '100ms' } },
  )
  await connect(running.listeners[0].url)
  await expect.poll(() => running.stdout).toMatch(/"message":"stray".*unhandled rejection/)
  running.child.kill('SIGTERM')
  expect(await running.exited).toBe(0)
  expect(running.lines('closed')).toHaveLength(1)
})

test('an exception that nothing catches is logged as fatal', async () => {
  const running = await withHook(
    `process.on('SIGUSR2', () => { throw new Error('loose') }); export default { close() {} }`,
  )
  running.child.kill('SIGUSR2')
  expect(await running.exited).toBe(1)
  expect(running.lines('uncaught exception')).toMatchObject([{ level: 60, err: { message: 'loose' } }])
})

test('a second signal ends it at once', async () => {
  const running = await withHook('export default { close: () => new Promise(() => {}) }')
  running.child.kill('SIGINT')
  await expect.poll(() => running.stdout).toContain('shutting down')
  running.child.kill('SIGINT')
  expect(await running.exited).toBe(130)
})

test('a changed file and SIGHUP each reload, and the log level follows in hooks too', async () => {
  const running = await withHook(`export default (_, { log }) => ({ onConnect: () => log.debug('detail') })`)
  writeFileSync(running.file, readFileSync(running.file, 'utf8').replace('{', '{ log: { level: debug },'))
  await expect.poll(() => running.lines('reloaded')).toHaveLength(1)
  await connect(running.listeners[0].url)
  await expect.poll(() => running.lines('detail')).toHaveLength(1)
  running.child.kill('SIGHUP')
  await expect.poll(() => running.lines('reloaded')).toHaveLength(2)
})

test.each(['pause', 'destroy'])(
  'after its reader’s %s(), stdout stalls neither clients nor the exit',
  async (method) => {
    const running = await withHook(
      `export default (_, { log }) => ({ authPublish: () => log.info('x'.repeat(100_000)) })`,
    )
    running.child.stdout[method]()
    const client = await connect(running.listeners[0].url)
    for (let n = 0; n < 60; n++) await client.publishAsync('a', '', { qos: 1 })
    await client.endAsync()
    running.child.kill('SIGTERM')
    await expect.poll(() => running.child.exitCode).toBe(0)
  },
)

needs('mosquitto')('the Go mProxy’s variables route each listener to its own target', async () => {
  const [tcp, ws] = await Promise.all([startMosquitto(), startMosquitto({ websocket: true })])
  const env = { ...process.env, MPROXY_MQTT_TARGET_PORT: tcp.port, MPROXY_HTTP_TARGET_PORT: new URL(ws.wsUrl).port }
  for (const name of ['MQTT', 'HTTP']) {
    Object.assign(env, {
      [`MPROXY_${name}_HOST`]: '127.0.0.1',
      [`MPROXY_${name}_PORT`]: '0',
      [`MPROXY_${name}_TARGET_HOST`]: '127.0.0.1',
    })
  }
  const running = startCommand([], { cwd: folderWith(), env })
  await expect.poll(() => running.stdout).toContain('"ready"')
  const urls = [...running.stdout.matchAll(/"url":"([^"]+)"/g)].map(([, url]) => url)
  expect(urls).toEqual([expect.stringMatching(/^mqtt:/), expect.stringMatching(/^ws:.*\/mqtt$/)])
  for (const [index, broker] of [tcp, ws].entries()) {
    const { clientId } = (await connect(urls[index])).options
    await expect.poll(() => broker.running.stderr).toContain(clientId)
  }
})

test.each(['', '# nothing yet\n', '{}'])('the config %j has no policy, and check and run say so', async (text) => {
  const cwd = folderWith({ 'mproxy.yaml': text })
  expect((await runCommand(['check'], { cwd })).stdout).toContain('warning: no policy is set')
  const running = startCommand(['--broker', 'embedded', '--listen', 'mqtt://127.0.0.1:0'], { cwd })
  await expect.poll(() => running.stdout).toMatch(/"level":40.*no policy is set/)
})

test('check does not call a config valid whose tests fail', async () => {
  const acl = { rules: [{ allow: 'all', topics: 'a' }], tests: [{ publish: 'b', expect: 'allow' }] }
  const cwd = folderWith({ 'mproxy.yaml': JSON.stringify({ broker: { url: 'embedded' }, acl }) })
  const { status, stdout } = await runCommand(['check'], { cwd })
  expect([status, stdout.split('\n').at(-2)]).toEqual([1, 'mproxy.yaml: 1 of 1 test failed, 0 warnings'])
})
