import { expect } from 'vitest'
import { checkConfig } from '../../../src/tools/check/index.ts'
import { BAD_CREDENTIALS, connect, isAlive, NOT_AUTHORIZED, proxyWith, test } from './rig.ts'

const listeners = ['inside', 'outside'].map((name) => ({ name, url: 'mqtt://127.0.0.1:0' }))

test('anonymous clients are admitted on the named listener only, and a wrong login is not anonymous', async () => {
  const { proxy, codeFor, denials } = await proxyWith({ listeners, auth: { anonymous: { listener: 'inside' } } })
  expect([await codeFor({}), (await connect(proxy.listeners[1].url)).code]).toEqual([0, BAD_CREDENTIALS])
  expect(denials).toMatchObject([{ rule: 'anonymous', detail: expect.stringContaining('this listener and address') }])
  expect(await codeFor({ username: 'someone' })).toBe(BAD_CREDENTIALS)
})

test('both keys must fit, and a reload holds connected clients to them', async () => {
  const from = (address) => ({ auth: { anonymous: { listener: 'in*', address } } })
  const { connect, codeFor, reload } = await proxyWith({ listeners, ...from('127.0.0.0/8') })
  const device = await connect({})
  await reload(from(['10.0.0.0/8', '127.0.0.1']))
  expect(await isAlive(device)).toBe(true)
  await reload(from('10.0.0.0/8'))
  expect([await device.ended, await codeFor({})]).toEqual([NOT_AUTHORIZED, BAD_CREDENTIALS])
})

test('a listener that does not exist is a config error', async () => {
  const values = { listeners, broker: { url: 'embedded' }, auth: { anonymous: { listener: ['inside', 'insde'] } } }
  await expect(checkConfig({ values })).rejects.toThrow('no listener is named "insde"')
})

test.for([
  [{}, 'expected a listener or an address'],
  [{ clientId: 'x' }, 'clientId'],
])('the matcher %j is a config error', async ([anonymous, message]) => {
  await expect(proxyWith({ auth: { anonymous } })).rejects.toThrow(message)
})
