import { join } from 'node:path'
import { expect, test } from 'vitest'
import { connectDevice, scriptedBroker } from '../../support/endpoint.ts'
import { ROOT } from '../../support/programs.ts'
import { runningCommand } from '../../support/proxy.ts'

const example = (name, options) => ({ module: join(ROOT, `hooks/${name}.ts`), options })

const ROUTES = `import { routes } from 'mproxy'
export default routes().authPublish('own/:id', ({ client, params }) => params.id === client.id)`

test('the command runs all the examples, and routes as a module’s default export', async () => {
  const second = await scriptedBroker()
  const hooks = [
    './own.ts',
    example('stamp', { json: 'own/#' }),
    example('redact', { topic: 'own/#', fields: ['name'] }),
    example('presence'),
    example('stats'),
    example('mirror', { url: second.url, topics: ['own/#'] }),
    example('otel'),
  ]
  const command = await runningCommand({ hooks }, { 'own.ts': ROUTES })
  const device = await connectDevice(command, { id: 'a', username: 'ann' })
  await device.subscribe('presence/#')
  expect(await device.next('publish')).toMatchObject({ topic: 'presence/a' })
  for (const name of ['own/b', 'own/a']) await device.publish(name, '{"name":"x"}', { qos: 1 })
  expect(await (await second.next()).next('publish')).toMatchObject({ topic: 'own/a', text: '{"sender":"ann"}' })
  await expect.poll(() => command.lines('denied')).toMatchObject([{ by: 'own', topic: 'own/b' }])
  device.socket.destroy()
  command.child.kill('SIGTERM')
  expect([await command.exited, command.lines('hook fault')]).toEqual([0, []])
})
