import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { accessList, someone } from '../../policy/acl/support.ts'
import { codeBlocks } from '../../support/docs.ts'
import { folderWith, ROOT, runCommand } from '../../support/programs.ts'
import { connectThrough } from '../../support/proxy.ts'

const filesOf = (page) => Object.fromEntries(codeBlocks(page).flatMap(({ info, code }) => (info ? [[info, code]] : [])))

test('the commands in acl.md print what it shows', async () => {
  const cwd = folderWith({ ...filesOf('docs/reference/acl.md'), passwd: '' })
  const { code } = codeBlocks('docs/reference/acl.md').find(({ language }) => language === 'console')
  const steps = code
    .split('$ mproxy ')
    .slice(1)
    .map((step) => step.split(/\n([\s\S]*)/))
  const results = await Promise.all(steps.map(([command]) => runCommand(command.split(' '), { cwd })))
  expect(results.map(({ stdout }) => stdout)).toEqual(steps.map(([, output]) => output))
})

test('the Mosquitto file in acl.md does what its comments say', () => {
  const list = accessList({}, filesOf('docs/reference/acl.md')['mosquitto.acl'])
  const may = (client, action, topic) => list.decide(someone(client), action, topic).allowed
  const backend = { username: 'backend' }
  expect([may({}, 'receive', 'public/a'), may(backend, 'receive', 'public/a')]).toEqual([true, false])
  expect([may({ id: 'a' }, 'publish', 'devices/a/key'), may(backend, 'receive', 'devices/a/key')]).toEqual([
    true,
    false,
  ])
})

test('the payloads in schemas.md get the reasons that it shows', async () => {
  const schema = join(folderWith(filesOf('docs/reference/schemas.md')), 'telemetry.schema.json')
  const { device } = await connectThrough([], { config: { schemas: [{ topic: 'a', schema }] }, version: 5 })
  const rows = readFileSync(join(ROOT, 'docs/reference/schemas.md'), 'utf8').matchAll(
    /^\| `(.*?)` \| `?(passes|payload.*?)`? \|$/gm,
  )
  for (const [, payload, reason] of rows) {
    expect((await device.publish('a', payload, { qos: 1 })).properties?.reasonString ?? 'passes').toBe(reason)
  }
})
