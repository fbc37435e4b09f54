import { deny, topic } from 'mproxy'
import { createTestProxy } from 'mproxy/testing'
import { expect, onTestFinished, test } from 'vitest'

async function kit(...hooks) {
  const proxy = await createTestProxy({ hooks })
  onTestFinished(() => proxy.close())
  return proxy
}

test('deny() from an on… hook is reported as a fault', async () => {
  const proxy = await kit({ onPublish: () => deny('too late') }, { onPublish: async () => deny('too late') })
  expect((await (await proxy.connect()).publish('a')).allowed).toBe(true)
  expect(proxy.faults.map(({ error }) => error.message)).toEqual(
    Array(2).fill(expect.stringContaining('only in an auth… hook')),
  )
})

test('the kit names an option that it does not know, and a topic that is no string', async () => {
  const proxy = await kit()
  await expect(proxy.connect({ clientId: 'a' })).rejects.toThrow('unknown option "clientId"')
  await expect((await proxy.connect()).publish(topic('a/:id'))).rejects.toThrow('build(params)')
})
