import { describe, expect } from 'vitest'
import { startMosquitto } from '../../support/mosquitto.ts'
import {
  BAD_CREDENTIALS,
  BANNED,
  gate,
  httpService,
  isAlive,
  NOT_AUTHORIZED,
  passwordFile,
  proxyWith,
  QUOTA_EXCEEDED,
  test,
} from '../auth/rig.ts'

const files = { passwd: await passwordFile({ a: 'right', b: 'right' }) }
const right = { username: 'a', password: 'right' }
const wrong = { username: 'a', password: 'wrong' }

/** A proxy whose passwords are checked by `checker`: its own auth, or the broker. */
async function guarded(checker, config) {
  if (checker === 'auth') return proxyWith({ auth: { passwordFile: 'passwd' }, ...config }, { files })
  const { url } = await startMosquitto({ settings: ['password_file passwd'], files })
  return proxyWith({ broker: { url }, ...config })
}

const checkers = [
  ['auth', BAD_CREDENTIALS],
  ['broker', NOT_AUTHORIZED],
]

async function leave({ live }, device) {
  const before = live()
  await device.client.endAsync()
  await expect.poll(live).toBe(before - 1)
}

test('maxConnections comes before authentication, and every way to end frees a place', async () => {
  const rig = await guarded('auth', { limits: { maxConnections: 1 } })
  expect(await rig.codeFor(wrong)).toBe(BAD_CREDENTIALS)
  const device = await rig.connect(right)
  expect([device.code, await rig.codeFor(wrong)]).toEqual([0, QUOTA_EXCEEDED])
  expect(await rig.codeFor({ ...right, protocolVersion: 4 })).toBe(3)
  await leave(rig, device)
  expect([await rig.codeFor(right), await rig.codeFor(right)]).toEqual([0, QUOTA_EXCEEDED])
})

test.for([
  ['in all', (limit) => ({ maxConnections: limit })],
  ['per tenant', (limit) => ({ tenant: { connections: limit } })],
])('a limit %s that a reload adds counts those who are connected, and drops none', async ([, limits]) => {
  const rig = await proxyWith({ tenants: {} })
  const devices = [await rig.connect(right), await rig.connect(right)]
  for (const limit of [1, 2]) {
    await rig.reload({ limits: limits(limit) })
    expect([await rig.codeFor(right), await isAlive(devices[1])]).toEqual([QUOTA_EXCEEDED, true])
  }
  await rig.reload()
  await leave(rig, devices[0])
  await rig.reload({ limits: limits(2) })
  expect([await rig.codeFor(right), await rig.codeFor(right)]).toEqual([0, QUOTA_EXCEEDED])
})

describe.for(checkers)('with passwords checked by the %s', ([checker, refused]) => {
  test('a tenant has its share, and a device may replace itself at the limit', async () => {
    const rig = await guarded(checker, { tenants: {}, limits: { tenant: { connections: 1 } } })
    const old = await rig.connect({ ...right, clientId: 'x' })
    expect([await rig.codeFor(wrong), await rig.codeFor(right)]).toEqual([refused, QUOTA_EXCEEDED])
    expect(await rig.codeFor({ ...right, username: 'b' })).toBe(0)
    const fresh = await rig.connect({ ...right, clientId: 'x' })
    await old.ended
    expect([fresh.code, await rig.codeFor(right)]).toEqual([0, QUOTA_EXCEEDED])
    await leave(rig, fresh)
    expect(await rig.codeFor(right)).toBe(0)
  })

  test('guessing in parallel gains no tries, and the block holds for the right password too', async () => {
    const { codeFor } = await guarded(checker, { limits: { failedLogins: { count: 3 } } })
    const many = (login) => Promise.all(Array.from({ length: 10 }, () => codeFor(login)))
    expect(await many(right)).toEqual(Array(10).fill(0))
    expect((await many(wrong)).sort()).toEqual([...Array(3).fill(refused), ...Array(7).fill(BANNED)])
    expect([await codeFor(right), await codeFor({ ...right, username: 'b' })]).toEqual([BANNED, 0])
  })
})

test('a stranger in mid-handshake uses up none of a tenant’s share', async () => {
  const verdict = gate()
  const { url, requests } = await httpService(({ body }) => (body.includes('right') ? 204 : verdict.opened))
  const { codeFor } = await proxyWith({ auth: { http: { url } }, tenants: {}, limits: { tenant: { connections: 1 } } })
  const stranger = codeFor(wrong)
  await expect.poll(() => requests).toHaveLength(1)
  expect(await codeFor(right)).toBe(0)
  verdict.open(401)
  expect(await stranger).toBe(BAD_CREDENTIALS)
})

test('what is over a rate is held back within one write, and none of it is lost', async () => {
  const rig = await proxyWith({ limits: { client: { messagesPerSecond: 0.001 } } })
  const [sender, receiver] = [await rig.connect({ protocolVersion: 4 }), await rig.connect()]
  await receiver.client.subscribeAsync('t')
  const payloads = () => receiver.messages.map(({ payload }) => payload).join('')
  sender.client.stream.write(Buffer.from([...'abcde'].map((payload) => `\x30\x04\0\x01t${payload}`).join('')))
  await expect.poll(payloads).toBe('a')
  expect([await isAlive(receiver), payloads()]).toEqual([true, 'a'])
  await rig.reload({ limits: { client: { messagesPerSecond: 100 } } })
  await expect.poll(payloads).toBe('abcde')
})
