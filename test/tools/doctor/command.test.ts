import { dirname } from 'node:path'
import { expect, test } from 'vitest'
import { connectDevice } from '../../support/endpoint.ts'
import * as frames from '../../support/frames.ts'
import {
  adminProxy,
  CLIENT,
  END,
  fileWith,
  HEADER,
  jsonLines,
  published,
  recordingOf,
  VERSION_1,
} from '../../support/inspect.ts'
import { runCommand } from '../../support/programs.ts'

const doctor = (...args) => runCommand(['doctor', ...args])

test('it asks the running proxy, exits with 1 for findings, and says when history is off', async () => {
  const [proxy, forgetful] = await Promise.all([
    adminProxy({ limits: { maxPacketSize: 2048 } }),
    adminProxy({ history: false }),
  ])
  const camera = await connectDevice(proxy, { id: 'camera' })
  camera.send(frames.publish('a', Buffer.alloc(3000)))
  await camera.closed
  const [json, other, off] = await Promise.all([
    doctor('--admin', proxy.admin.url, '--json'),
    doctor('--admin', proxy.admin.url, '--client-id', 'pump*'),
    doctor('--admin', forgetful.admin.url),
  ])
  expect([json.status, JSON.parse(json.stdout).findings]).toMatchObject([
    1,
    [{ code: 'oversized', clientId: 'camera' }],
  ])
  expect(other).toMatchObject({ status: 0, stdout: 'no findings\n' })
  expect(off).toMatchObject({ status: 2, stdout: '', stderr: expect.stringMatching(/history: false.*tap --record/) })
})

test('it reads a recording or a directory, finds the nearest miss with a config, and prints a device’s text as text', async () => {
  const topic = 'device/pump/rpm'
  const denials = [{ action: 'publish', topic, by: 'acl', reason: 'not authorized', code: 'not-authorized' }]
  const client = { ...CLIENT, id: 'pump\u202e' }
  const file = recordingOf(Array(3).fill(published(topic, '1', { outcome: 'dropped', denials, client })))
  const rules = [{ id: 'readings', allow: 'publish', topics: ['devices/+/rpm'] }]
  const config = fileWith(JSON.stringify({ broker: { url: 'embedded' }, acl: { rules } }), 'mproxy.yaml')
  const [bare, informed, released] = await Promise.all([
    doctor(file),
    doctor(dirname(file), '-c', config),
    doctor(VERSION_1, '--json'),
  ])
  expect(bare).toMatchObject({ status: 1, stderr: expect.stringContaining('add -c FILE') })
  expect(bare.stdout).toContain('3 times publishing to "device/pump/rpm": refused by acl')
  expect(bare.stdout).not.toContain('\u202e')
  expect(informed.stdout).toMatch(/nearest miss: readings \(.*mproxy.yaml:1\)/)
  expect([released.status, JSON.parse(released.stdout).findings]).toEqual([0, []])
})

test('it says when a recording’s filter hides connections from it', async () => {
  const filters = [{ topic: 'devices/#' }, { types: ['publish'] }, { tenant: 'acme' }]
  const runs = filters.map((filter) => doctor(fileWith(jsonLines([{ ...HEADER, filter }, END]))))
  const warned = (await Promise.all(runs)).map(({ stderr }) => stderr.includes('leaves out connects or closes'))
  expect(warned).toEqual([true, true, false])
})
