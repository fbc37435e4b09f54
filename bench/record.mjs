// How many messages a second the traffic log takes without a gap, and what each costs. After `npm run build`:
//   node bench/record.mjs [SECONDS]
import { createReadStream, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { setTimeout as sleep } from 'node:timers/promises'
import { stringify } from 'yaml'
import { traffic } from './load.mjs'
import { freePort, launchMproxy } from './processes.mjs'
import { startReflector } from './reflector.mjs'

const SECONDS = Number(process.argv[2] ?? 3)
const REQUIRED = 20_000

async function countIn(directory) {
  const counts = { publish: 0, gap: 0 }
  for (const name of readdirSync(directory)) {
    for await (const line of createInterface(createReadStream(join(directory, name)))) {
      const type = line.slice('{"type":"'.length, line.indexOf('",'))
      if (type in counts) counts[type]++
    }
  }
  return counts
}

async function measure(brokerPort, shape) {
  const port = await freePort()
  const config = {
    listeners: [{ url: `mqtt://127.0.0.1:${port}` }],
    broker: { url: `mqtt://127.0.0.1:${brokerPort}` },
    log: { level: 'error' },
    record: { directory: 'traffic', maxSize: '10GiB' },
  }
  const proxy = await launchMproxy({ 'mproxy.yaml': stringify(config) }, port)
  try {
    const load = await traffic(proxy, shape)
    await load.round(1)
    const result = await load.round(SECONDS)
    // A gap is marked within this time.
    await sleep(1000)
    return { ...result, ...(await countIn(join(proxy.folder, 'traffic'))), peakMiB: proxy.peakKiB() / 1024 }
  } finally {
    proxy.stop()
  }
}

const reflector = await startReflector()
const figure = (value) => Number(value.toPrecision(3)).toLocaleString('en')
console.log(
  '| load | messages a second | CPU for each, µs | recorded | gaps | peak memory, MiB |\n| --- | --- | --- | --- | --- | --- |',
)
const { perSecond, cpuMicros, publish, gap, peakMiB } = await measure(reflector.port, { connections: 10, window: 200 })
console.log(`| burst | ${[perSecond, cpuMicros, publish, gap, peakMiB].map(figure).join(' | ')} |`)
process.exit(perSecond >= REQUIRED && gap === 0 && publish >= perSecond * SECONDS ? 0 : 1)
