import { expect } from 'vitest'
import {
  BAD_CREDENTIALS,
  gate,
  httpService,
  isAlive,
  NOT_AUTHORIZED,
  passwordFile,
  proxyWith,
  SECRET,
  sign,
  test,
} from './rig.ts'

const [aliceLine, bobLine] = [await passwordFile({ alice: 'a' }), await passwordFile({ bob: 'b' })]
const files = { passwd: aliceLine + bobLine }
const [alice, bob] = [
  { username: 'alice', password: 'a' },
  { username: 'bob', password: 'b' },
]
const auth = { anonymous: true, passwordFile: 'passwd', jwt: { secret: SECRET } }
const everyone = { alice, bob, guest: { clientId: 'guest' }, token: { password: await sign({ sub: 't', name: 'n' }) } }

test.for([
  ['nothing', {}, {}, []],
  ['a removed user', {}, { passwd: aliceLine }, ['bob']],
  ['a changed password', {}, { passwd: aliceLine + (await passwordFile({ bob: 'new' })) }, ['bob']],
  ['a changed key', { jwt: { secret: 'another' } }, {}, ['token']],
  ['a new issuer', { jwt: { secret: SECRET, issuer: 'us' } }, {}, ['token']],
  ['another username claim', { jwt: { secret: SECRET, username: 'name' } }, {}, ['token']],
  ['a removed method', { passwordFile: undefined }, {}, ['alice', 'bob']],
  ['anonymous turned off', { anonymous: false }, {}, ['guest']],
  ['narrower ids', { clientId: 'mqttjs_*' }, {}, ['guest']],
])('a reload with %s drops whom it must, and no one else', async ([, changes, newFiles, dropped]) => {
  const { connect, reload } = await proxyWith({ auth }, { files })
  const devices = {}
  for (const [name, options] of Object.entries(everyone)) devices[name] = await connect(options)
  expect(await reload({ auth: { ...auth, ...changes } }, newFiles)).toBe(true)
  for (const name of dropped) expect([devices[name].code, await devices[name].ended]).toEqual([0, NOT_AUTHORIZED])
  for (const [name, device] of Object.entries(devices)) expect(await isAlive(device)).toBe(!dropped.includes(name))
})

test('a half-written password file changes nothing, nor does the rest of that reload', async () => {
  const { connect, codeFor, reload } = await proxyWith({ auth }, { files })
  const devices = [await connect(bob), await connect({})]
  expect(await reload({ auth: { ...auth, anonymous: false } }, { passwd: files.passwd.slice(0, -20) })).toBe(false)
  expect([...(await Promise.all(devices.map(isAlive))), await codeFor(bob)]).toEqual([true, true, 0])
})

test('a newly added auth keeps only those who pass it, and goes on watching them', async () => {
  const { connect, reload } = await proxyWith({}, { files })
  const [good, bad, nameless] = await Promise.all([alice, { ...bob, password: 'x' }, {}].map(connect))
  await reload({ auth: { passwordFile: 'passwd' } })
  expect([await bad.ended, await nameless.ended, await isAlive(good)]).toEqual([NOT_AUTHORIZED, NOT_AUTHORIZED, true])
  await reload({ auth: { passwordFile: 'passwd' } }, { passwd: bobLine })
  expect(await good.ended).toBe(NOT_AUTHORIZED)
})

test('a reload judges what the client gave, not what a hook made of it', async () => {
  const rename = { authConnect: (client) => void Object.assign(client, { id: 'x', username: 'x', password: 'x' }) }
  const { connect, reload } = await proxyWith(
    { auth: { ...auth, clientId: '${username}' } },
    { files, hooks: [rename] },
  )
  const device = await connect({ ...alice, clientId: 'alice' })
  await reload()
  expect(await isAlive(device)).toBe(true)
})

test.for([
  ['a removed user', { auth }],
  ['a newly added auth', {}],
])('%s reaches a client that waits in a later hook', async ([, config]) => {
  const [arrival, exit] = [gate(), gate()]
  const slow = {
    authConnect() {
      arrival.open()
      return exit.opened
    },
  }
  const { connect, reload, accepted } = await proxyWith(config, { files, hooks: [slow] })
  const connecting = connect(bob)
  await arrival.opened
  await reload({ auth }, { passwd: aliceLine })
  exit.open()
  expect([(await connecting).code, accepted]).toEqual([NOT_AUTHORIZED, []])
})

test('an answer that was asked for before a reload does not count after it', async () => {
  const answer = gate()
  const { url, requests } = await httpService(() => answer.opened)
  const { connect, reload } = await proxyWith({ auth: { http: { url } } }, { files })
  const connecting = connect({ username: 'carol' })
  await expect.poll(() => requests).toHaveLength(1)
  await reload({ auth })
  answer.open(204)
  expect((await connecting).code).toBe(BAD_CREDENTIALS)
})
