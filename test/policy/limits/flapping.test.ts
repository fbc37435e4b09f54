import { describe, expect } from 'vitest'
import { startMosquitto } from '../../support/mosquitto.ts'
import { BANNED, httpService, passwordFile, SECRET, sign, test } from '../auth/rig.ts'
import { proxyWithBans } from '../bans/rig.ts'

const files = { passwd: await passwordFile({ a: 'right', b: 'right' }) }
const limits = { flapping: { count: 3 } }
const as = (username, password = 'right') => ({ clientId: 'x', username, password })

async function codesOf(rig, logins) {
  const codes = []
  for (const login of logins) codes.push(await rig.codeFor(login))
  return codes
}
const times = (count, ...logins) => Array(count).fill(logins).flat()

async function checkedBy(checker) {
  if (checker === 'auth') return proxyWithBans({ auth: { passwordFile: 'passwd', anonymous: true }, limits }, { files })
  const { url } = await startMosquitto({ settings: ['password_file passwd'], files })
  return proxyWithBans({ broker: { url }, limits })
}

describe.for(['auth', 'broker'])('with passwords checked by the %s', (checker) => {
  test('a device that flaps is blocked through a reload, until the block is lifted', async () => {
    const rig = await checkedBy(checker)
    expect(await codesOf(rig, times(4, as('a')))).toEqual([0, 0, 0, BANNED])
    await rig.reload()
    const [block] = rig.bans.list()
    expect([block, await rig.codeFor(as('a'))]).toMatchObject([
      { kind: 'flapping', clientId: 'x', username: 'a' },
      BANNED,
    ])
    await rig.bans.remove(block.id)
    expect(await rig.codeFor(as('a'))).toBe(0)
  })

  test.for([
    ['a wrong password', as('a', 'wrong')],
    ['no credentials', { clientId: 'x' }],
    ['another user', as('b')],
  ])('its id with %s does not get it blocked', async ([, other]) => {
    const rig = await checkedBy(checker)
    await codesOf(rig, times(4, other))
    expect(await rig.codeFor(as('a'))).toBe(0)
  })

  test('two users who keep taking an id from each other are not blocked', async () => {
    expect(await codesOf(await checkedBy(checker), times(5, as('a'), as('b')))).toEqual(times(10, 0))
  })
})

test('where all share a username, the password tells them apart', async () => {
  const { url } = await httpService(() => 204)
  for (const config of [{}, { auth: { http: { url } } }]) {
    const rig = await proxyWithBans({ ...config, limits })
    expect(await codesOf(rig, [...times(4, as('a', 'theirs')), as('a')])).toEqual([0, 0, 0, BANNED, 0])
  }
})

test('a fresh token for each login is the same device, and another tenant’s id is not', async () => {
  const rig = await proxyWithBans({ auth: { jwt: { secret: SECRET } }, tenants: {}, limits })
  const logins = await Promise.all([...'aaaab'].map(async (sub, jti) => as('', await sign({ sub, jti: `${jti}` }))))
  expect(await codesOf(rig, logins)).toEqual([0, 0, 0, BANNED, 0])
  expect([...rig.bans.list()]).toMatchObject([{ clientId: 'x', tenant: 'a' }])
})

test('a block ends on time, and clients without an id are not one device', async () => {
  const rig = await proxyWithBans({ limits: { flapping: { count: 2, block: '300ms' } } })
  expect(await codesOf(rig, times(3, { clientId: '' }))).toEqual([0, 0, 0])
  await codesOf(rig, times(2, as('a')))
  expect([...rig.bans.list()]).toHaveLength(1)
  await expect.poll(() => rig.codeFor(as('a'))).toBe(0)
})
