import { expect, test } from 'vitest'
import { isOutage } from '../../src/chain/outage.ts'
import { scriptedBroker } from '../support/endpoint.ts'
import { freePort } from '../support/programs.ts'

const withCode = (code) => Object.assign(new Error('failed'), { code })
const rejection = (promise) => promise.catch((error) => error)

test('what fetch rejects with for a closed port, and for a timeout, is an outage', async () => {
  const silent = (await scriptedBroker()).url.replace('mqtt', 'http')
  expect(isOutage(await rejection(fetch(`http://127.0.0.1:${await freePort()}`)))).toBe(true)
  expect(isOutage(await rejection(fetch(silent, { signal: AbortSignal.timeout(1) })))).toBe(true)
})

test.for([
  withCode('ECONNRESET'),
  withCode('57P01'),
  withCode('PROTOCOL_CONNECTION_LOST'),
  new Error('Connection terminated unexpectedly'),
  new Error('outer', { cause: new Error('inner', { cause: withCode('EAI_AGAIN') }) }),
  new AggregateError([withCode('ENETUNREACH')]),
])('%o is an outage', (error) => expect(isOutage(error)).toBe(true))

test('a defect, a constraint and anything odd is none', () => {
  const circular = new Error('a')
  circular.cause = circular
  const hostile = new Proxy({}, { get: () => JSON.parse('') })
  const others = [
    new Error('timeout'),
    new TypeError('x'),
    withCode('23505'),
    withCode('ENOENT'),
    circular,
    hostile,
    null,
  ]
  expect(others.filter(isOutage)).toEqual([])
})
