import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import mqtt from 'mqtt'
import { expect, test } from 'vitest'
import { folderWith, ROOT, run, start } from '../../support/programs.ts'

// As in a user's shell: without what `npm run` has set for this checkout.
const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^npm_/.test(name)))
Object.assign(env, { npm_config_prefer_offline: 'true', npm_config_audit: 'false', npm_config_fund: 'false' })

async function succeed(program, args, cwd) {
  const { status, stdout, stderr } = await run(program, args, { cwd, env })
  expect(status, stderr.slice(-4000)).toBe(0)
  return stdout
}

/** Of what is committed. */
async function freshClone() {
  const clone = folderWith()
  await succeed('git', ['clone', '--quiet', ROOT, clone])
  return clone
}

/** Runs the config in `cwd` on ports that the system picks, until a client's visit has logged `expected`. */
async function serves(program, args, cwd, expected) {
  const config = join(cwd, 'mproxy.yaml')
  writeFileSync(config, readFileSync(config, 'utf8').replace(/127\.0\.0\.1:\d+/g, '127.0.0.1:0'))
  const running = start(program, args, { cwd, env })
  await expect
    .poll(() => running.stdout.includes('"ready"') || running.child.exitCode !== null, { timeout: 300_000 })
    .toBe(true)
  expect(running.stderr).toContain('mosquitto_sub')
  const client = await mqtt.connectAsync(/"url":"(mqtt:[^"]+)"/.exec(running.stdout)[1])
  await client.endAsync()
  await expect.poll(() => running.stdout).toContain(`"msg":"${expected}"`)
  running.child.kill('SIGTERM')
  // Its output closes only when the proxy has ended, also where npm stood in between.
  await running.exited
  expect(running.stdout).toContain('shutting down')
}

async function installsFrom(spec) {
  const project = folderWith({ 'package.json': '{ "type": "module" }' })
  await succeed('npm', ['install', spec], project)
  const program = `import { createProxy } from 'mproxy'
    const proxy = await createProxy({ listeners: [{ url: 'mqtt://127.0.0.1:0' }], hooks: ['./node_modules/mproxy/hooks/log.ts'] })
    await proxy.close()`
  expect(await succeed(process.execPath, ['--input-type=module', '-e', program], project)).toContain('"ready"')

  const prefix = folderWith()
  await succeed('npm', ['install', '--global', '--prefix', prefix, spec], folderWith())
  for (const [command, cwd] of [
    [join(project, 'node_modules/.bin/mproxy'), project],
    [join(prefix, 'bin/mproxy'), folderWith()],
  ]) {
    await succeed(command, ['init'], cwd)
    const schema = /\$schema=(\S+)/.exec(readFileSync(join(cwd, 'mproxy.yaml'), 'utf8'))[1]
    expect(existsSync(new URL(schema, pathToFileURL(`${cwd}/`)))).toBe(true)
    await succeed(command, ['check'], cwd)
    await serves(command, [], cwd, 'welcome')
  }
}

test('npm start runs a fresh clone, and installs again when the lock file asks for something else', async () => {
  const clone = await freshClone()
  await serves('npm', ['start'], clone, 'connect')
  rmSync(join(clone, 'node_modules/yaml'), { recursive: true })
  await serves('npm', ['start'], clone, 'connect')
})

test('a pack holds nothing stale, and installs into a project and globally', async () => {
  const clone = await freshClone()
  await succeed('npm', ['install'], clone)
  writeFileSync(join(clone, 'dist/src/stale.js'), '')
  const [{ filename, files }] = JSON.parse(await succeed('npm', ['pack', '--json'], clone))
  expect(files.map(({ path }) => path).filter((path) => /stale|\.test\.|^(src|test)\//.test(path))).toEqual([])
  await installsFrom(join(clone, filename))
})

test('a git URL installs into a project and globally', async () => {
  await installsFrom(`git+${pathToFileURL(await freshClone())}`)
})
