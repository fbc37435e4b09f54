import { join } from 'node:path'
import mqtt from 'mqtt'
import { expect, test } from 'vitest'
import { ROOT } from '../../support/programs.ts'
import { runningCommand } from '../../support/proxy.ts'

test('the log hook logs every event, and neither password nor payload', async () => {
  const running = await runningCommand({
    hooks: [join(ROOT, 'hooks/log.ts')],
    log: { level: 'debug' },
    acl: { rules: [{ allow: 'all', topics: 'a' }] },
  })
  const client = await mqtt.connectAsync(running.listeners[0].url, {
    clientId: 'c',
    username: 'u',
    password: 'hunter2',
  })
  const delivered = new Promise((resolve) => client.once('message', resolve))
  await client.subscribeAsync('a')
  await client.publishAsync('a', 'hunter2')
  await delivered
  await client.publishAsync('b', '', { qos: 1 })
  await client.unsubscribeAsync('a')
  await client.endAsync()

  const who = { clientId: 'c', username: 'u' }
  await expect
    .poll(() => running.lines().filter(({ hook }) => hook === 'log'))
    .toMatchObject([
      { ...who, msg: 'connect', address: '127.0.0.1' },
      { ...who, msg: 'subscribe', filter: 'a' },
      { ...who, msg: 'publish', topic: 'a', bytes: 7 },
      { ...who, msg: 'deliver', topic: 'a' },
      { ...who, msg: 'deny', topic: 'b', by: 'acl' },
      { ...who, msg: 'unsubscribe', filter: 'a' },
      { ...who, msg: 'disconnect' },
    ])
  expect(running.stdout).not.toContain('hunter2')
})
