import { afterEach, beforeEach, expect, test, vi } from 'vitest'
import { Blocks } from '../../../src/policy/bans/blocks.ts'
import { FailedLogins } from '../../../src/policy/limits/failed-logins.ts'
import { limitsWith } from './hook-alone.ts'

beforeEach(() => vi.useFakeTimers())
afterEach(() => vi.useRealTimers())

const settings = { failedLogins: { count: 3, within: '1m', block: '5m' } }
const WRONG = { action: 'connect', code: 'bad-credentials', by: 'auth' }

/** One login that ends in `denial`. Gives the code with which the limit refused it, if it did. */
function attempt(rig, denial = WRONG, who = {}) {
  const client = rig.client({ username: 'alice', ...who })
  const refusal = rig.hook.authConnect(client)
  rig.hook.onDeny(client, refusal ? { action: 'connect', by: 'limits', ...refusal } : denial)
  rig.end(client)
  return refusal?.code
}

const attempts = (rig, count, denial) => Array.from({ length: count }, () => attempt(rig, denial))

test('a block is for one address and username, outlives a reload, and ends on time', () => {
  const rig = limitsWith(settings)
  expect(attempts(rig, 4)).toEqual([undefined, undefined, undefined, 'banned'])
  expect([attempt(rig, WRONG, { username: 'bob' }), attempt(rig, WRONG, { address: '::1' })]).toEqual([
    undefined,
    undefined,
  ])
  rig.reload(settings)
  vi.advanceTimersByTime(299_999)
  expect(attempt(rig)).toBe('banned')
  vi.advanceTimersByTime(1)
  expect(attempts(rig, 4)).toEqual([undefined, undefined, undefined, 'banned'])
})

test('only the failures of the last minute count', () => {
  const rig = limitsWith(settings)
  for (let round = 0; round < 5; round++) {
    vi.advanceTimersByTime(31_000)
    expect(attempt(rig)).toBeUndefined()
  }
  expect(attempts(rig, 2)).toEqual([undefined, 'banned'])
})

test.for([
  [{ code: 'not-authorized', by: 'broker' }, 'banned'],
  [{ code: 'not-authorized', by: 'a-hook' }, 'banned'],
  [{ code: 'not-authorized', by: 'tenants' }, undefined],
  [{ code: 'unavailable' }, undefined],
  [{ code: 'quota-exceeded' }, undefined],
  [{ action: 'will', code: 'not-authorized', by: 'acl' }, undefined],
])('after refusals such as %j, a login is %s', ([denial, code]) => {
  expect(attempts(limitsWith(settings), 4, { ...WRONG, ...denial }).at(-1)).toBe(code)
})

test('a login waits for its turn no longer than connectTimeout, nor once the limit is gone', async () => {
  const rig = limitsWith({ failedLogins: { count: 1 } })
  const begin = () => rig.hook.authConnect(rig.client())
  const [first, second] = [begin(), begin()]
  await vi.advanceTimersByTimeAsync(10_000)
  expect([first, (await second).code]).toEqual([undefined, 'unavailable'])
  const third = begin()
  rig.reload({})
  await expect(third).resolves.toBeUndefined()
})

test('a flood of new names overflows the table, but lifts no block', () => {
  const logins = new FailedLogins({ count: 2, within: 60_000, block: 60_000 }, new Blocks('failed-logins', 10), 10)
  const fail = (username) => {
    const client = { address: '192.0.2.1', username, state: {} }
    const refusal = logins.begin(client, 1000)
    logins.settle(client, true)
    return refusal?.code
  }
  for (const name of ['alice', 'alice', 'bob', ...Array(100).keys()]) fail(String(name))
  expect([fail('alice'), fail('bob'), fail('bob')]).toEqual(['banned', undefined, undefined])
})
