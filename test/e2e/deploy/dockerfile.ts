// As much of a Dockerfile as deploy/Dockerfile uses, carried out in folders of this machine, with its Node.
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { basename, join, posix } from 'node:path'
import { expect } from 'vitest'
import { connectDevice } from '../../support/endpoint.ts'
import { folderWith, ROOT, run, start } from '../../support/programs.ts'
import { deployed } from './files.ts'
import { localPlace } from './local.ts'

const instructions = deployed('Dockerfile')
  .replaceAll(/^#.*\n|\\\n/gm, '')
  .split('\n')
  .filter(Boolean)
  .map((line) => /^(\w+) +(.*)/.exec(line).slice(1))

/** The text of the last instruction of this kind. */
export const instruction = (kind) => instructions.findLast(([name]) => name === kind)[1]

/** The image's entry point, with its /app at this folder. */
export const entryPoint = (app = ROOT) =>
  JSON.parse(instruction('ENTRYPOINT')).map((part) => (part === 'node' ? process.execPath : part.replace('/app', app)))

const inContext = readFileSync(join(ROOT, '.dockerignore'), 'utf8')
  .split('\n')
  .flatMap((line) => (line.startsWith('!') ? [line.slice(1)] : []))

function copy(text, { root, folder }, stages) {
  const [, from, paths] = /^(?:--from=(\S+) )?(.*)/.exec(text)
  const sources = paths.split(' ')
  const target = sources.pop()
  for (const source of sources) {
    if (!from) expect(inContext).toContain(source)
    const destination = join(root, posix.resolve(folder, target), target.endsWith('/') ? basename(source) : '')
    cpSync(join(from ? stages[from] : ROOT, source), destination, { recursive: true, verbatimSymlinks: true })
  }
}

/** Returns the last stage: its `root`, its working `folder` and its `env`. `rewrite` may change each RUN's command. */
export async function buildImage(rewrite = (command) => command) {
  const stages = {}
  let stage = {}
  for (const [kind, text] of instructions) {
    if (kind === 'FROM') {
      stage = { root: folderWith(), folder: '/', env: {} }
      stages[text.split(' AS ')[1]] = stage.root
      mkdirSync(join(stage.root, 'usr/local/bin'), { recursive: true })
    } else if (kind === 'WORKDIR') {
      stage.folder = text
      mkdirSync(join(stage.root, text), { recursive: true })
    } else if (kind === 'ENV') Object.assign(stage.env, Object.fromEntries([text.split('=')]))
    else if (kind === 'COPY') copy(text, stage, stages)
    else if (kind === 'RUN') {
      // Only root can give a file away.
      const command = rewrite(text.replaceAll(' /', ` ${stage.root}/`).replace(/ -o \d+ -g \d+/, ''))
      const options = { cwd: join(stage.root, stage.folder), env: { ...process.env, NODE_ENV: '', ...stage.env } }
      const result = await run('sh', ['-ec', command], options)
      expect(result.status, `${command}\n${result.stdout}${result.stderr}`).toBe(0)
    } else expect(['USER', 'EXPOSE', 'HEALTHCHECK', 'ENTRYPOINT']).toContain(kind)
  }
  return stage
}

/** Runs the entry point with a TypeScript hook, a client and the health check, and stops it as `docker stop` does. */
export async function expectImageToServe({ root, folder, env }) {
  const { map, ports } = await localPlace()
  const options = { cwd: join(root, folder), env: { PATH: process.env.PATH, ...env } }
  const config = join(options.cwd, 'mproxy.yaml')
  writeFileSync(config, map(readFileSync(config, 'utf8')))
  const [, ...check] = JSON.parse(/CMD (.*)/.exec(instruction('HEALTHCHECK'))[1])
  const health = async () => (await run(process.execPath, check.map(map), options)).status
  expect(await health()).toBe(1)

  const [program, ...args] = entryPoint(join(root, 'app'))
  const url = `mqtt://127.0.0.1:${ports[1883]}`
  const flags = ['--listen', url, '--broker', 'embedded', '--hook', join(root, 'app/hooks/log.ts')]
  const running = start(program, [...args, ...flags], options)
  await expect.poll(() => running.stdout + running.stderr).toContain('"ready"')
  expect(await health()).toBe(0)
  expect((await connectDevice(url, { id: 'in-the-image' })).connack.code).toBe(0)
  expect(await run(join(root, 'usr/local/bin/mproxy'), ['--version'], options)).toMatchObject({ status: 0 })
  running.child.kill('SIGTERM')
  expect(await running.exited).toBe(0)
  expect(running.stdout).toContain('in-the-image')
}
