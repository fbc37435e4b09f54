import { randomInt } from 'node:crypto'
import { expect, test, vi } from 'vitest'
import { codeBlocks } from '../../support/docs.ts'
import { reduce, repeatCommand, report, simulateSeed } from './simulation/index.ts'

vi.mock('../../../src/policy/auth/fetch-bounded.ts', () => import('./simulation/service.ts'))

const FIXED_SEEDS = { first: 1, count: 200 }

function setting(name) {
  const text = process.env[name]
  if (text && !/^[1-9]\d*$/.test(text)) throw new Error(`${name}: expected a whole number above 0`)
  return text ? Number(text) : undefined
}

const seconds = setting('SIMULATION_SECONDS')
const firstSeed = setting('SIMULATION_SEED')

async function check(seed) {
  const result = await simulateSeed(seed)
  if (result.failures.length > 0) expect.fail(report(await reduce(result)))
  return result
}

if (seconds || firstSeed) {
  test('nothing is lost, with the seeds that the environment asks for', { timeout: 0 }, async () => {
    const first = firstSeed ?? randomInt(1, 2 ** 30)
    const until = performance.now() + (seconds ?? 0) * 1000
    let seed = first
    do expect((await check(seed++)).failures).toEqual([])
    while (performance.now() < until)
    process.stdout.write(`seeds ${first} to ${seed - 1} passed\n`)
  })
} else {
  test(`nothing is lost in ${FIXED_SEEDS.count} seeded runs`, async () => {
    const endings = new Set()
    for (let seed = FIXED_SEEDS.first; seed < FIXED_SEEDS.first + FIXED_SEEDS.count; seed++) {
      const { proxied } = await check(seed)
      for (const { ending } of proxied.devices.flatMap(({ connections }) => connections)) endings.add(ending)
    }
    // The last two show that outages reach the devices, and outlast the proxy's retries.
    expect(endings).toEqual(new Set(['disconnect', 'hang-up', 'half-open', 'refused', 'closed']))
  })

  test('a run depends on its seed alone, and the manual shows how to repeat it', async () => {
    const trace = async () => (await simulateSeed(34)).proxied.trace()
    expect(await trace()).toEqual(await trace())
    expect(codeBlocks('docs/reference/endurance.md').map(({ code }) => code.trim())).toContain(repeatCommand(34))
  })
}
