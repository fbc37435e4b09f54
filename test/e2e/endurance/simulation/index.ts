import { failuresOf } from './oracle.ts'
import { run } from './run.ts'
import { drawScript } from './script.ts'

export async function simulate(script) {
  const direct = await run(script, { proxied: false })
  const proxied = await run(script, { proxied: true })
  return { script, proxied, failures: failuresOf({ script, direct, proxied }) }
}

export const simulateSeed = (seed) => simulate(drawScript(seed))

/** Takes away one part of a failing script after another, for as long as it fails in the same way. */
export async function reduce(failed) {
  const [{ kind }] = failed.failures
  const script = structuredClone(failed.script)
  const stillFails = async () => (await simulate(script)).failures.some((failure) => failure.kind === kind)
  async function shorten(list, { keepFirst = false, keepLast = false } = {}) {
    for (let index = list.length - 1 - Number(keepLast); index >= Number(keepFirst); index--) {
      const [removed] = list.splice(index, 1)
      if (!(await stillFails())) list.splice(index, 0, removed)
    }
  }
  for (let pass = 0; pass < 2; pass++) {
    await shorten(script.devices)
    await shorten(script.outages)
    await shorten(script.configs, { keepFirst: true })
    for (const { visits, commands } of script.devices) {
      await shorten(visits, { keepLast: true })
      await shorten(commands)
      for (const { actions } of visits) await shorten(actions)
    }
  }
  return simulate(script)
}

export const repeatCommand = (seed) => `SIMULATION_SEED=${seed} npm run test:simulation`

export function report({ script, proxied, failures }) {
  return [
    `seed ${script.seed} fails. Repeat it with: ${repeatCommand(script.seed)}`,
    ...failures.map(({ kind, detail }) => `${kind}: ${detail}`),
    `the script, reduced: ${JSON.stringify(script)}`,
    ...proxied.trace().slice(0, 300),
  ].join('\n')
}
