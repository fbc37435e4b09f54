import { expect, test } from 'vitest'
import redact from '../../../hooks/redact.ts'
import { deviceThrough, kitWith } from '../../library/kit.ts'

const hook = { module: redact, options: { topic: 'patients/#', fields: ['name'] } }

test.each([
  ['{"name":"Ann","pulse":60}', '{"pulse":60}'],
  ['[{"a":{"n\\u0061me":"Ann"}}]', '[{"a":{}}]'],
  ['{"a":{"name":"Ann"},"a":1}', '{"a":1}'],
  ['{"__proto__":{"name":"Ann"}}', '{"__proto__":{}}'],
  ['', ''],
])('%j leaves as %j, in a will too', async (payload, redacted) => {
  const kit = await kitWith(hook)
  const device = await kit.connect({ will: { topic: 'patients', payload, retain: true } })
  await device.publish('patients/1', payload, { retain: true })
  await device.drop()
  expect(kit.published.map(({ text }) => text)).toEqual([redacted, redacted])
})

test('what it cannot read does not pass, and other topics are left alone', async () => {
  const { kit, device } = await deviceThrough(hook)
  await device.publish('patients/1', '{"name":"Ann"')
  await device.publish('patients/1', `${'['.repeat(100_000)}{"name":"Ann"}${']'.repeat(100_000)}`)
  await device.publish('other', '{"name":"Bo"')
  expect(kit.published).toMatchObject([{ topic: 'other', text: '{"name":"Bo"' }])
  expect(JSON.stringify(kit.denials)).not.toContain('Ann')
})

test.each([{ topic: 'a' }, { fields: ['name'] }, { topic: 'a', fields: 'name' }])(
  '%j stops the start',
  async (options) => {
    await expect(kitWith({ module: redact, options })).rejects.toThrow('failed to start')
  },
)
