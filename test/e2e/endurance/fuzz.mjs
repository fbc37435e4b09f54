// Runs the fuzzers and the session model for long. See docs/reference/endurance.md.
import { randomInt } from 'node:crypto'
import { once } from 'node:events'
import { mkdirSync, rmSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads'
import { Command } from 'commander'
import { wholeNumber } from './options.mjs'

const STUCK_AFTER_MS = 30_000
const HEAP_MIB = 512

/** Node 20 runs no TypeScript. The bundle lies under node_modules, from where it finds the packages. */
async function bundleTargets() {
  const { build } = await import('esbuild')
  const folder = fileURLToPath(new URL('../../../node_modules/.cache/', import.meta.url))
  mkdirSync(folder, { recursive: true })
  const outfile = `${folder}mproxy-fuzz-${process.pid}.mjs`
  process.on('exit', () => rmSync(outfile, { force: true })).on('SIGINT', () => process.exit(130))
  const entryPoints = [fileURLToPath(new URL('targets.ts', import.meta.url))]
  const format = { bundle: true, packages: 'external', platform: 'node', format: 'esm', sourcemap: 'inline' }
  await build({ entryPoints, outfile, ...format })
  return pathToFileURL(outfile).href
}

async function work({ bundle, target, seed, seconds, cases = Number.POSITIVE_INFINITY, done }) {
  process.setSourceMapsEnabled(true)
  const { runCase } = await import(bundle)
  const outcomes = {}
  const until = performance.now() + seconds * 1000
  while (done[0] < cases && performance.now() < until) {
    const outcome = await runCase(target, seed + done[0])
    outcomes[outcome] = (outcomes[outcome] ?? 0) + 1
    done[0]++
  }
  parentPort.postMessage(outcomes)
}

/** In a thread of its own, so that a case that hangs or eats memory is named too. Resolves to whether it held. */
async function runTarget(job, repeatCommand) {
  const done = new Uint32Array(new SharedArrayBuffer(4))
  const resourceLimits = { maxOldGenerationSizeMb: HEAP_MIB }
  const worker = new Worker(new URL(import.meta.url), { workerData: { ...job, done }, resourceLimits })
  let seen = -1
  const watchdog = setInterval(() => {
    if (done[0] === seen) worker.emit('error', new Error('a case hangs'))
    seen = done[0]
  }, STUCK_AFTER_MS)
  try {
    const [outcomes] = await once(worker, 'message')
    const shares = Object.entries(outcomes).map(([outcome, count]) => `${outcome} ${count}`)
    console.log(`ok    ${job.target}: ${done[0]} cases (${shares.sort().join(', ')})`)
    return true
  } catch (error) {
    const again = `Again: ${repeatCommand(job.target, job.seed + done[0])}`
    console.log(`FAIL  ${job.target}, after ${done[0]} cases: ${error.message.replace(`\n${again}`, '')}\n${again}`)
    return false
  } finally {
    clearInterval(watchdog)
    await worker.terminate()
  }
}

async function main() {
  const bundle = await bundleTargets()
  const { TARGETS, repeatCommand } = await import(bundle)
  const names = Object.keys(TARGETS)
  const command = new Command('npm run test:fuzz --')
    .option('--target <names...>', `which of ${names.join(', ')}`, names)
    .option('--seconds <n>', 'how long each target runs', wholeNumber, 600)
    .option('--cases <n>', 'stop a target after this many cases', wholeNumber)
    .option('--seed <n>', 'the first case; the others count up from it', wholeNumber, randomInt(1, 2 ** 31))
    .option('--jobs <n>', 'how many targets run at once', wholeNumber, availableParallelism())
  const { target: targets, jobs, ...options } = command.parse().opts()
  const unknown = targets.find((name) => !names.includes(name))
  if (unknown) command.error(`error: there is no target "${unknown}"; choose from ${names.join(', ')}`)
  console.log(`seed ${options.seed}, ${options.seconds} s each, ${jobs} at once`)
  const waiting = targets.values()
  const lane = async () => {
    for (const target of waiting)
      if (!(await runTarget({ bundle, target, ...options }, repeatCommand))) process.exitCode = 1
  }
  await Promise.all(Array.from({ length: jobs }, lane))
}

await (isMainThread ? main() : work(workerData))
