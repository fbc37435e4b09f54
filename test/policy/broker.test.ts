import { expect, test } from 'vitest'
import { brokerRules } from '../../src/policy/broker.ts'
import { configured } from '../transport/harness.ts'

/** The hook for listeners named `0`, `1`, … with these brokers. */
function hookFor(...brokers) {
  const listeners = brokers.map((broker) => ({ url: 'mqtt://a:0', broker: { url: 'mqtt://b', ...broker } }))
  const loaded = configured({ listeners }).load()
  return brokerRules({ brokerOf: (listener) => loaded.config.listeners[listener].broker })(loaded).hook
}

const device = (more = {}) => ({ listener: '0', version: 4, username: 'device', upstream: {}, ...more })

test('a plain broker costs no hook, and one without a kind none per message', () => {
  expect(hookFor({})).toBeUndefined()
  expect(Object.keys(hookFor({ url: 'embedded' }, { username: 'proxy' }))).toEqual(['authConnect'])
})

const BOTH = { username: 'proxy', password: 'secret' }

test.for([
  ['both are lent', BOTH, {}, BOTH],
  [
    'the device’s password does not go with the proxy’s username',
    { username: 'proxy' },
    {},
    { username: 'proxy', password: null },
  ],
  ['a hook’s values stay', BOTH, { upstream: { username: 'a', password: null } }, { username: 'a', password: null }],
  ['a password alone goes with the device’s username', { password: 'secret' }, {}, { password: 'secret' }],
  [
    '3.1.1 has no password without a username',
    BOTH,
    { upstream: { username: null } },
    { username: null, password: null },
  ],
  ['another listener’s broker gets none', BOTH, { listener: '1' }, {}],
])('credentials: %s', ([, broker, more, upstream]) => {
  const client = device(more)
  expect(hookFor(broker, {}).authConnect(client)).toBeUndefined()
  expect(client.upstream).toEqual(upstream)
})

test.for([
  ['rabbitmq', ['d/x.y/temp', 'd/*/temp', 'd/a*b'], ['d/x y/>', 'a//b']],
  ['nats', ['d/x.y/temp', 'd/x y', '*/temp', 'd/*', 'd/>', '$JS/API/INFO'], ['d/a*b/c>', '$JSON']],
])('kind: %s refuses %j, and passes %j', ([kind, refused, passed]) => {
  const hook = hookFor({ kind }, {})
  const verdicts = (text, client = device()) =>
    [
      hook.authPublish(client, { topic: text }),
      hook.authSubscribe(client, { filter: text }),
      hook.authUnsubscribe(client, { filter: text }),
      hook.authConnect({ ...client, upstream: { prefix: `${text}/` } }),
    ].map((verdict) => verdict?.rule)
  for (const text of refused) expect(verdicts(text), text).toEqual(Array(4).fill(kind))
  for (const text of passed) expect(verdicts(text), text).toEqual(Array(4).fill(undefined))
  expect(verdicts(refused[0], device({ listener: '1' }))).toEqual(Array(4).fill(undefined))
  expect(hook.authSubscribe(device(), { filter: 'a/#', share: 'g' }).reason).toContain('no shared subscriptions')
})
