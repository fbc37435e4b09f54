import {
  chmodSync,
  cpSync,
  existsSync,
  mkdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  symlinkSync,
} from 'node:fs'
import { homedir } from 'node:os'
import { dirname, join } from 'node:path'
import { expect, onTestFinished } from 'vitest'
import { connectDevice } from '../../support/endpoint.ts'
import { startMosquitto } from '../../support/mosquitto.ts'
import { findProgram, folderWith, needs, ROOT, run, start } from '../../support/programs.ts'
import { instruction } from '../deploy/dockerfile.ts'
import { deployed } from '../deploy/files.ts'
import { localPlace } from '../deploy/local.ts'

const CACHE = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'mproxy-ci')

async function succeed(program, args, options) {
  const { status, stdout, stderr } = await run(program, args, options)
  expect(status, `${program} ${args.join(' ')}\n${stdout}${stderr}`).toBe(0)
  return stdout.trim()
}

/** A minimal Debian, which is kept for the next run. */
async function debian() {
  const folder = join(CACHE, 'debian')
  if (existsSync(folder)) return folder
  const unfinished = `${folder}.part`
  rmSync(unfinished, { recursive: true, force: true })
  mkdirSync(dirname(folder), { recursive: true })
  await succeed('debootstrap', ['--variant=minbase', 'bookworm', unfinished])
  renameSync(unfinished, folder)
  return folder
}

/** Fetches the project's packages with this machine's npm settings, so that the build itself needs no network. */
async function npmCache() {
  const [cwd, cache] = [folderWith(), join(CACHE, 'npm')]
  for (const name of ['package.json', 'package-lock.json']) cpSync(join(ROOT, name), join(cwd, name))
  await succeed(
    'npm',
    ['ci', '--ignore-scripts', '--no-audit', '--include=dev', '--prefer-offline', '--cache', cache],
    { cwd },
  )
  return cache
}

/** Stores Debian, with this machine's Node and npm, under the name of the base image, so that nothing is pulled. */
async function makeBaseImage(buildah) {
  const container = await buildah('from', 'scratch')
  const root = await buildah('mount', container)
  await succeed('cp', ['-a', `${await debian()}/.`, root])
  cpSync(process.execPath, join(root, 'usr/local/bin/node'))
  cpSync(join(realpathSync(findProgram('npm')), '../..'), join(root, 'usr/local/lib/node_modules/npm'), {
    recursive: true,
  })
  symlinkSync('../lib/node_modules/npm/bin/npm-cli.js', join(root, 'usr/local/bin/npm'))
  await succeed('useradd', ['--prefix', root, '--uid', '1000', 'node'])
  const registry = await succeed('npm', ['config', 'get', 'registry'])
  const env = [
    'PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin',
    'npm_config_offline=true',
    `npm_config_registry=${registry}`,
  ]
  await buildah('config', ...env.flatMap((variable) => ['--env', variable]), container)
  await buildah('commit', '--rm', '--disable-compression', container, `docker.io/library/${instruction('FROM')}`)
}

const isRoot = process.getuid?.() === 0
if (!isRoot) process.stderr.write('Skipping the build of the image: debootstrap needs root.\n')

needs('buildah', 'debootstrap', 'mosquitto').runIf(isRoot)(
  'buildah builds the Dockerfile, and the image serves as user 1000',
  async () => {
    const storage = folderWith()
    // User 1000 has to reach the container's root.
    chmodSync(storage, 0o755)
    const global = ['--storage-driver', 'vfs', '--root', join(storage, 'root'), '--runroot', join(storage, 'run')]
    const options = { cwd: ROOT, env: { PATH: process.env.PATH, HOME: storage, BUILDAH_ISOLATION: 'chroot' } }
    const buildah = (...args) => succeed('buildah', [...global, ...args], options)
    await makeBaseImage(buildah)
    const cache = `${await npmCache()}:/root/.npm`
    await buildah(
      'build',
      '--pull-never',
      '--format',
      'docker',
      '-v',
      cache,
      '-f',
      'deploy/Dockerfile',
      '-t',
      'mproxy',
      '.',
    )

    const { Entrypoint, Healthcheck } = JSON.parse(await buildah('inspect', '--type', 'image', 'mproxy')).Docker.config
    const container = await buildah('from', '--pull-never', 'localhost/mproxy')
    const root = await buildah('mount', container)
    expect(existsSync(join(root, 'app/node_modules/typescript'))).toBe(false)

    const { ports, map } = await localPlace()
    const config = folderWith({
      'mproxy.yaml': `${map(deployed('image.yaml'))}bans: { file: /var/lib/mproxy/bans.jsonl }\n`,
    })
    chmodSync(config, 0o755)
    const inside = (...command) => [...global, 'run', '-v', `${config}:/etc/mproxy:ro`, container, '--', ...command]
    const health = async () => (await run('buildah', inside(...Healthcheck.Test.slice(1).map(map)), options)).status
    expect(await succeed('buildah', inside('id', '-u'), options)).toBe('1000')
    expect(await health()).toBe(1)

    const broker = await startMosquitto()
    const url = `mqtt://127.0.0.1:${ports[1883]}`
    const flags = ['--listen', url, '--broker', `mqtt://127.0.0.1:${broker.port}`, '--hook', '/app/hooks/log.ts']
    // The shell tells the id of the process that it then becomes, which is the one that a container engine signals.
    const running = start('buildah', inside('sh', '-c', 'echo $$; exec "$@"', 'sh', ...Entrypoint, ...flags), options)
    const signal = (name) => process.kill(Number.parseInt(running.stdout, 10), name)
    onTestFinished(() => void (running.child.exitCode === null && running.stdout && signal('SIGKILL')))
    await expect.poll(() => running.stdout + running.stderr, { timeout: 60_000 }).toContain('"ready"')
    expect(await health()).toBe(0)
    const device = await connectDevice(url, { id: 'in-the-image' })
    await device.subscribe('a')
    await device.publish('a', 'through')
    expect(await device.next('publish')).toMatchObject({ text: 'through' })
    await succeed('buildah', inside('mproxy', 'ban', '--client-id', 'in-the-image'), options)
    await device.closed
    expect(readFileSync(join(root, 'var/lib/mproxy/bans.jsonl'), 'utf8')).toContain('in-the-image')
    signal('SIGTERM')
    expect(await running.exited).toBe(0)
    expect(running.stdout).toContain('in-the-image')
  },
  1_200_000,
)
