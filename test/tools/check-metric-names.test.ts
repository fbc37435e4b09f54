import { join } from 'node:path'
import { expect, test } from 'vitest'
import { checkConfig } from '../../src/tools/check/index.ts'
import { folderWith } from '../support/programs.ts'

function checkWithMetric(name) {
  const hook = `export default (_, { metrics }) => {
    const made = metrics.counter({ name: '${name}', help: 'Some.' })
    return { onPublish: () => made.inc() }
  }`
  const hooks = [join(folderWith({ 'hook.mjs': hook }), 'hook.mjs')]
  return checkConfig({ values: { broker: { url: 'embedded' }, admin: { url: 'http://127.0.0.1:0' }, hooks } })
}

test('a hook’s metric that has one of mproxy’s names fails the check, as it stops a start', async () => {
  await expect(checkWithMetric('mproxy_draining')).rejects.toThrow('a hook makes the metric mproxy_draining')
  await expect(checkWithMetric('fleet_total')).resolves.toBeDefined()
})
