import { expect, test } from 'vitest'
import { Chain } from '../../../src/chain/chain.ts'
import { systemClock } from '../../../src/runtime/clock.ts'
import { connectDevice, scriptedBroker } from '../../support/endpoint.ts'
import { runningCommand } from '../../support/proxy.ts'
import { httpService } from '../auth/rig.ts'
import { aclHook, message } from './service-rig.ts'

test('only the service’s own answers count against a message that keeps failing', async () => {
  const answer = ({ body }) => (body.includes('"bad"') ? 500 : { result: true })
  const { hook, client, close } = await aclHook(answer, {}, { rules: [{ allow: 'all', topics: 'local' }] })
  const chain = new Chain([{ name: 'acl', hook: hook() }], systemClock, { fault() {}, waited() {} })
  const device = client()
  const publish = (topic) =>
    chain.decide(chain.steps.authPublish, { view: () => device }, message(topic), 'publish', topic)
  const countAfter = async (topic) => {
    expect(await publish(topic)).toBeUndefined()
    return (await publish('bad')).passed
  }
  const counts = []
  for (const topic of ['a', 'local', 'a', 'b']) counts.push(await countAfter(topic))
  close()
  expect([...counts, await countAfter('local')]).toEqual([1, 1, 1, 2, 0])
})

test('a review that waits for the service does not go on into the user’s hooks', async () => {
  const { hook, client } = await aclHook(() => ({ result: true }))
  const slots = [
    { name: 'acl', role: 'rule', hook: hook() },
    { name: 'user', hook: { authPublish: () => false } },
  ]
  const chain = new Chain(slots, systemClock, { fault() {}, waited() {} })
  const ask = (steps, topic) => chain.decide(steps, { view: () => client() }, message(topic), 'will', topic)
  expect(await ask(chain.rules('authPublish'), 'a')).toBeUndefined()
  expect(await ask(chain.steps.authPublish, 'b')).toMatchObject({ denial: { by: 'user' } })
})

test('an outage is one warning in the log, however many packets meet it', async () => {
  let answer = 503
  const { url } = await httpService(() => answer)
  const running = await runningCommand({ broker: { url: (await scriptedBroker()).url }, acl: { http: { url } } })
  const device = await connectDevice(running, { version: 5 })
  for (let count = 0; count < 10; count++) expect((await device.publish('a', '', { qos: 1 })).code).toBe(0x80)
  answer = { result: true }
  await device.publish('a', '', { qos: 1 })
  await expect.poll(() => running.lines('acl.http answers again')).toMatchObject([{ failures: 10 }])
  expect([running.lines('acl.http is unavailable').length, running.lines('denied')]).toEqual([1, []])
})

test('the API’s explain takes a listener, and asks the service each time', async () => {
  const { url, requests } = await httpService(() => ({ result: requests.length === 1 }))
  const listeners = [{ name: 'inside', url: 'mqtt://127.0.0.1:0' }]
  const { admin } = await runningCommand({ listeners, acl: { http: { url } } })
  const body = JSON.stringify({ action: 'publish', topic: 'a', listener: 'inside' })
  const headers = { 'content-type': 'application/json' }
  const explain = async () => (await fetch(`${admin.url}/api/explain`, { method: 'POST', headers, body })).json()
  expect(await explain()).toMatchObject({ allowed: true, source: 'service', client: { listener: 'inside' } })
  expect(await explain()).toMatchObject({ allowed: false, rule: 'acl.http' })
})
