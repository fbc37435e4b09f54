import { once } from 'node:events'
import https from 'node:https'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { describeKind, publishKind, receiveKind, subscribeKind } from '../../../src/policy/acl/kinds.ts'
import { certificateAuthority } from '../../support/certificates.ts'
import { connectDevice } from '../../support/endpoint.ts'
import * as frames from '../../support/frames.ts'
import { needs } from '../../support/programs.ts'
import { connectThrough } from '../../support/proxy.ts'
import { gate, httpService, proxyWith } from '../auth/rig.ts'
import { aclHook, message } from './service-rig.ts'
import { load } from './support.ts'

const withMosquitto = needs('mosquitto')
const [YES, NO] = [{ result: true }, { result: false }]
const inputOf = ({ body }) => JSON.parse(body).input
const topicsOf = (packets) => packets.filter(({ cmd }) => cmd === 'publish').map(({ topic }) => topic)
const codeOf = async (verdict) => (await verdict)?.code ?? 'allowed'
const raw = (status, type, text) => (_, response) => void response.writeHead(status, { 'content-type': type }).end(text)

test('a kind gives back its action, QoS and retain flag', () => {
  for (const qos of [0, 1, 2]) {
    for (const flag of [false, true]) {
      expect(describeKind(publishKind(qos, flag))).toEqual({ action: 'publish', qos, retain: flag })
      expect(describeKind(receiveKind(qos, flag))).toEqual({ action: 'receive', qos, retain: flag })
      expect(describeKind(subscribeKind(qos, flag))).toEqual({ action: 'subscribe', qos, retain: false })
    }
  }
})

describe('dialects', () => {
  test.for([
    ['opa', YES, 'allowed'],
    ['opa', { result: { allow: true } }, 'allowed'],
    ['opa', NO, 'not-authorized'],
    ['opa', {}, 'not-authorized'],
    ['opa', { result: {} }, 'not-authorized'],
    ['opa', { result: 'true' }, 'unavailable'],
    ['opa', { result: { allow: 'yes' } }, 'unavailable'],
    ['opa', 401, 'unavailable'],
    ['opa', 204, 'unavailable'],
    ['emqx', 204, 'allowed'],
    ['emqx', { result: 'allow' }, 'allowed'],
    ['emqx', { result: 'ignore' }, 'not-authorized'],
    ['emqx', 403, 'not-authorized'],
    ['emqx', 503, 'unavailable'],
    ['go-auth', 200, 'allowed'],
    ['go-auth', { ok: true }, 'allowed'],
    ['go-auth', { ok: false }, 'not-authorized'],
    ['go-auth', 429, 'unavailable'],
  ])('%s answers %j: %s, and only a decision is cached', async ([dialect, answer, code]) => {
    const { hook, client, requests } = await aclHook(() => answer, { dialect })
    const device = client()
    const publish = () => codeOf(hook().authPublish(device, message('a')))
    expect([await publish(), await publish(), await publish()]).toEqual([code, code, code])
    expect(requests).toHaveLength(code === 'unavailable' ? 3 : 1)
  })

  test('OPA is told the whole request, and its reason reaches the device', async () => {
    const { hook, client, requests } = await aclHook(() => ({ result: { allow: false, reason: 'not\0yours' } }))
    const who = { username: 'ann', tenant: 'acme', attributes: { roles: ['a'], big: 1n } }
    const device = client(who, { url: 'mqtt://l', name: 'inside' })
    const refusal = await hook().authDeliver(device, message('a/b', { qos: 2, retain: true }))
    await hook().authSubscribe(device, { filter: 'a/#', qos: 1, share: 'g' })
    const told = {
      ...who,
      attributes: { roles: ['a'], big: '1' },
      clientId: 'c',
      address: '192.0.2.1',
      listener: 'inside',
    }
    expect(requests.map(inputOf)).toEqual([
      { ...told, action: 'receive', topic: 'a/b', qos: 2, retain: true },
      { ...told, action: 'subscribe', topic: 'a/#', qos: 1, retain: false, share: 'g' },
    ])
    expect(refusal).toMatchObject({ rule: 'acl.http', reason: expect.stringMatching(/^not[^\0]+yours$/) })
  })

  test('go-auth is told acc as a number, whatever the QoS', async () => {
    const { hook, client, requests } = await aclHook(() => 200, { dialect: 'go-auth' })
    const device = client({ username: 'ann' })
    for (const qos of [0, 1]) await hook().authPublish(device, message('a', { qos }))
    await hook().authSubscribe(device, { filter: 'a', qos: 0 })
    await hook().authDeliver(device, message('a'))
    const fields = { username: 'ann', clientid: 'c', topic: 'a' }
    expect(requests.map(({ body }) => JSON.parse(body))).toEqual([2, 4, 1].map((acc) => ({ ...fields, acc })))
  })

  test('an EMQX template is filled in, and a changed attribute is asked about anew', async () => {
    const settings = {
      dialect: 'emqx',
      params: 'form',
      body: { t: '${topic}', q: '${qos}', s: '${client_attrs.site}' },
    }
    const answer = raw(200, 'application/x-www-form-urlencoded', 'result=allow')
    const { hook, client, requests } = await aclHook(answer, settings)
    const device = client({ attributes: { site: 'n' } })
    expect(await hook().authPublish(device, message('a&s=x', { qos: 1 }))).toBeUndefined()
    device.attributes.site = 's'
    await hook().authPublish(device, message('a&s=x', { qos: 1 }))
    expect(requests.map(({ body }) => body)).toEqual(['t=a%26s%3Dx&q=1&s=n', 't=a%26s%3Dx&q=1&s=s'])
  })

  test('a topic that would change the URL’s path is refused unsent', async () => {
    const { hook, client, requests } = await aclHook(() => 204, { dialect: 'emqx', path: '/acl/${topic}' })
    expect(await codeOf(hook().authPublish(client(), message('../admin')))).toBe('not-authorized')
    expect(requests).toEqual([])
  })

  test.for([
    [{ body: { a: 1 } }, 'needs dialect: emqx or go-auth'],
    [{ dialect: 'emqx', response: 'json' }, 'needs dialect: go-auth'],
    [{ ca: 'ca.crt' }, 'needs an https:// URL'],
  ])('%j is a config error', ([http, text]) => {
    expect(() => load({ acl: { http: { url: 'http://127.0.0.1:1', ...http } } })).toThrow(text)
  })

  test.for([
    [{ u: '${username}' }, 'does not tell the service the topic'],
    [{ t: '${topic}', p: '${password}' }, 'unknown variable'],
  ])('so is the body %j', async ([body, text]) => {
    await expect(aclHook(() => 204, { dialect: 'emqx', body })).rejects.toThrow(text)
  })
})

describe('what is asked', () => {
  test('only what no rule or grant decides', async () => {
    const rules = [
      { allow: 'all', topics: 'local/#' },
      { deny: 'all', topics: 'x/secret' },
    ]
    const { hook, client, requests } = await aclHook(() => YES, {}, { rules })
    const device = client({ grants: [{ permission: 'deny', action: 'all', topics: ['mine'] }] })
    const verdicts = ['local/a', 'x/secret', 'mine', 'x/a'].map((topic) => hook().authPublish(device, message(topic)))
    verdicts.push(hook().authSubscribe(device, { filter: 'x/#', qos: 0, share: 'g' }))
    expect((await Promise.all(verdicts)).map((each) => !each)).toEqual([true, false, false, true, false])
    expect(requests.map(inputOf).map(({ topic }) => topic)).toEqual(['x/a'])
  })

  test('once for many at a time, and a hit is synchronous, beyond what one connection remembers too', async () => {
    const { hook, client, requests } = await aclHook(() => YES)
    const topics = Array.from({ length: 100 }, (_, index) => `t/${index}`)
    const askAll = () =>
      [client(), client()].flatMap((each) => topics.map((topic) => hook().authPublish(each, message(topic))))
    await Promise.all(askAll())
    expect(askAll()).toEqual(Array(200).fill(undefined))
    expect(requests).toHaveLength(100)
  })

  test('again for another tenant, listener, attribute, QoS or group', async () => {
    const { hook, client, requests } = await aclHook(() => YES)
    const device = client({ attributes: { roles: ['a'] } })
    const publish = (who = device, options = {}) => hook().authPublish(who, message('a', options))
    for (const change of [
      () => {},
      () => device.attributes.roles.push('b'),
      () => Object.assign(device.attributes, { x: 1 }),
    ]) {
      change()
      for (let count = 0; count < 3; count++) await publish()
    }
    await publish(device, { qos: 1 })
    for (const other of [client(), client({ tenant: 't' }), client({}, { url: 'u', name: 'n' })]) await publish(other)
    for (const share of [undefined, 'g', 'h']) await hook().authSubscribe(device, { filter: 'a', qos: 0, share })
    expect(requests).toHaveLength(10)
  })

  test('again once the answer has expired, and always with no cache', async () => {
    for (const cache of ['0s', '50ms']) {
      let answer = YES
      const { hook, client } = await aclHook(() => answer, { cache })
      const device = client()
      const publish = () => codeOf(hook().authPublish(device, message('a')))
      expect([await publish(), await publish()]).toEqual(['allowed', 'allowed'])
      answer = NO
      await expect.poll(publish).toBe('not-authorized')
    }
  })

  test('again after a kick of that user or a SIGHUP, but not after a change of rules', async () => {
    const { hook, client, requests, reload, forget } = await aclHook(() => YES)
    const bob = client({ username: 'bob' })
    const both = async () => {
      for (const each of [client({ username: 'ann' }), bob, bob]) await hook().authPublish(each, message('a'))
      return requests.splice(0).map((request) => inputOf(request).username)
    }
    expect(await both()).toEqual(['ann', 'bob'])
    await reload({ rules: [{ allow: 'all', topics: 'other' }] })
    expect(await both()).toEqual([])
    forget(client({ username: 'ann' }))
    expect(await both()).toEqual(['ann'])
    forget()
    expect(await both()).toEqual(['ann', 'bob'])
  })

  test('a late answer does not overrule a reload', async () => {
    const { opened, open } = gate()
    const { hook, client, reload } = await aclHook(() => opened)
    const pending = hook().authPublish(client(), message('a'))
    await reload({ rules: [{ id: 'new', deny: 'all', topics: 'a' }] })
    open(YES)
    expect(await pending).toMatchObject({ rule: 'new' })
  })

  test.for([NO, 500])('in shadow mode %j is only reported, unless the client has grants', async (answer) => {
    const { hook, client } = await aclHook(() => answer, {}, { mode: 'shadow' })
    expect((await hook().authPublish(client(), message('a'))).shadow).toBe(true)
    expect((await hook().authPublish(client({ grants: [] }), message('a'))).shadow).toBe(false)
  })
})

describe('deliveries, with a service for EMQX', () => {
  async function emqx(allowed) {
    const answer = ({ body }) => ({ result: allowed.includes(JSON.parse(body).topic) ? 'allow' : 'deny' })
    const rig = await aclHook(answer, { dialect: 'emqx' }, { rules: [{ deny: 'all', topics: 'a/secret' }] })
    const device = rig.client()
    const asked = () => rig.requests.splice(0).map(({ body }) => `${JSON.parse(body).action} ${JSON.parse(body).topic}`)
    const passes = async (topic, to = device) => !(await rig.hook().authDeliver(to, message(topic)))
    return { ...rig, asked, passes, subscribe: (filter) => rig.hook().authSubscribe(device, { filter, qos: 0 }) }
  }

  test('pass by a subscription of this connection, or else are asked about as one', async () => {
    const { asked, passes, subscribe, client } = await emqx(['a/#', 'b'])
    expect([await passes('a/1'), await passes('a/1'), await passes('b')]).toEqual([false, false, true])
    await subscribe('a/#')
    expect([await passes('a/1'), await passes('a/2'), await passes('a/secret')]).toEqual([true, true, false])
    expect(asked()).toEqual(['subscribe a/1', 'subscribe b', 'subscribe a/#'])
    expect(await passes('a/2', client())).toBe(false)
  })

  test('after a SIGHUP the subscription is asked about again, and may be gone', async () => {
    const allowed = ['a/#']
    const { asked, passes, subscribe, forget } = await emqx(allowed)
    await subscribe('a/#')
    forget()
    expect([await passes('a/1'), await passes('a/2'), asked()]).toEqual([
      true,
      true,
      ['subscribe a/#', 'subscribe a/#'],
    ])
    allowed.pop()
    forget()
    expect([await passes('a/2'), asked()]).toEqual([false, ['subscribe a/#', 'subscribe a/2']])
  })
})

describe('a service that is slow, down and back', () => {
  test('is logged once each way, and what is cached goes on', async () => {
    let answer = YES
    const { hook, client, log } = await aclHook(() => answer, { timeout: '1s' })
    const publish = (topic) => codeOf(hook().authPublish(client(), message(topic)))
    await publish('known')
    answer = 503
    for (let count = 0; count < 5; count++) expect(await publish('new')).toBe('unavailable')
    expect(await publish('known')).toBe('allowed')
    answer = YES
    expect([await publish('new'), await publish('newer')]).toEqual(['allowed', 'allowed'])
    expect(log.warn.mock.calls).toEqual([[{ error: 'the service answered 503' }, 'acl.http is unavailable']])
    expect(log.info.mock.calls).toEqual([[{ failures: 5 }, 'acl.http answers again']])
  })

  test('one that never answers is "not now" at the timeout', async () => {
    const { hook, client } = await aclHook(() => {}, { timeout: '30ms' })
    expect(await hook().authPublish(client(), message('a'))).toMatchObject({ code: 'unavailable', detail: /in time/ })
  })

  async function through(answer, connect = {}) {
    const service = await httpService(answer)
    const acl = { rules: [{ allow: 'all', topics: 'local' }], http: { url: service.url } }
    return { ...(await connectThrough([], { config: { acl }, ...connect })), service }
  }

  test('order is kept while an answer is awaited, also when the device hangs up meanwhile', async () => {
    const { opened, open } = gate()
    const { device, broker, service } = await through(() => opened)
    device.socket.end(frames.bytes(...['slow', 'local', 'slow'].map((topic) => frames.publish(topic, ''))))
    await expect.poll(() => service.requests).toHaveLength(1)
    expect(topicsOf(broker.packets)).toEqual([])
    open(YES)
    expect(topicsOf(await broker.rest())).toEqual(['slow', 'local', 'slow'])
  })

  test('a 3.1.1 publish and a delivery wait for it to come back', async () => {
    const failures = new Map()
    const { device, broker } = await through(({ body }) => {
      failures.set(body, (failures.get(body) ?? 0) + 1)
      return failures.get(body) > 2 ? YES : 500
    })
    await device.publish('up', '', { qos: 1 })
    broker.send(frames.publish('down', '', { qos: 1, id: 1 }))
    expect([(await device.next('publish')).topic, topicsOf(broker.packets)]).toEqual(['down', ['up']])
  })

  test('an MQTT 5 device is told, and stays; a will that cannot be judged refuses the CONNECT for now', async () => {
    const { device, proxy } = await through(() => 500, { version: 5 })
    expect((await device.publish('a', '', { qos: 1 })).code).toBe(0x80)
    expect(await device.subscribe(['a', 'local'])).toEqual([0x80, 0])
    expect((await connectDevice(proxy, { will: { topic: 'w', payload: '' } })).connack.code).toBe(3)
  })
})

withMosquitto('a reload asks about wills and shared subscriptions again, and an outage changes neither', async () => {
  let answer = YES
  const service = await httpService(() => answer)
  const { connect, proxy, denials } = await proxyWith({
    acl: { http: { url: service.url } },
    tenants: { from: '${username}' },
  })
  const { client } = await connect({ username: 'acme', will: { topic: 'w', payload: 'x' } })
  await client.subscribeAsync('$share/g/jobs')
  expect(service.requests.map(inputOf)).toMatchObject([
    { action: 'publish', topic: 'w', tenant: 'acme' },
    { action: 'subscribe', topic: 'jobs', share: 'g' },
  ])
  answer = 500
  await proxy.reload()
  await expect.poll(() => service.requests.length).toBeGreaterThanOrEqual(4)
  expect([denials, client.connected]).toEqual([[], true])
  answer = NO
  await vi.waitFor(async () => {
    await proxy.reload()
    expect(denials.map(({ action }) => action).sort()).toEqual(['subscribe', 'will'])
  })
})

needs('mosquitto', 'openssl')('both services are verified against their ca', async () => {
  const authority = certificateAuthority()
  const server = https.createServer(authority.issue('service'), (_, response) => response.writeHead(204).end())
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => server.close().closeAllConnections())
  const url = `https://127.0.0.1:${server.address().port}`
  const config = { auth: { http: { url, ca: 'auth.crt' } }, acl: { http: { url, ca: 'acl.crt', dialect: 'emqx' } } }
  const files = { 'auth.crt': authority.cert, 'acl.crt': authority.cert }
  const { connect, codeFor, reload } = await proxyWith(config, { files })
  const { client } = await connect({ username: 'ann' })
  await client.publishAsync('a', '', { qos: 1 })
  const { cert } = certificateAuthority('Other')
  await reload({}, { 'auth.crt': cert, 'acl.crt': cert })
  expect(await codeFor({ username: 'bob' })).toBe(0x88)
  await expect(client.publishAsync('b', '', { qos: 1 })).rejects.toMatchObject({ code: 0x80 })
  await expect(proxyWith(config, { files: { ...files, 'acl.crt': 'no' } })).rejects.toThrow('holds no PEM certificate')
})
