import { readFileSync, statSync } from 'node:fs'
import { expect, test } from 'vitest'
import { CLIENT, linesIn, packet, published, recordingOf, VERSION_1 } from '../support/inspect.ts'
import { needs, run, runCommand } from '../support/programs.ts'

needs('tshark')('tshark decodes every packet, with no option set', async () => {
  const large = Buffer.alloc(300_000, 'large!')
  const client = { ...CLIENT, version: 5, address: '2001:db8::7:1', port: 0 }
  const recorded = linesIn(VERSION_1).slice(1, -1)
  const file = recordingOf([
    ...recorded,
    published('late/five', 'hi', { client, properties: { userProperties: [['k', 'v']] } }),
    published('large', large.toString(), { client, direction: 'down' }),
    published('kept/back', 'x', { client, direction: 'down', outcome: 'dropped' }),
    // The same address and port: first after the other has closed, then beside it, each with another version.
    published('first', 'a', { client: { ...CLIENT, connection: 'b-1', version: 5 } }),
    { ...packet('closed', { cause: 'lost', reason: 'lost' }), client: { ...CLIENT, connection: 'b-1' } },
    published('second', 'b', { client: { ...CLIENT, connection: 'b-2', version: 3 } }),
    published('third', 'c', { client: { ...CLIENT, connection: 'b-3', version: 5 } }),
    published('fourth', 'd', { client: { ...CLIENT, connection: 'b-2', version: 3 } }),
  ])
  expect(await runCommand(['show', file, '--pcap', `${file}.pcap`])).toMatchObject({ status: 0, stdout: '' })
  expect(statSync(`${file}.pcap`).mode & 0o777).toBe(0o600)

  const fields = [
    'mqtt.msgtype',
    'mqtt.topic',
    'mqtt.msg',
    'mqtt.prop_key',
    'ipv6.src',
    '_ws.malformed',
    'tcp.analysis.retransmission',
  ]
  const { stdout } = await run('tshark', [
    '-r',
    `${file}.pcap`,
    '-T',
    'fields',
    ...fields.flatMap((name) => ['-e', name]),
  ])
  const rows = stdout.split('\n').map((line) => line.split('\t'))
  const rowOf = (topic) => rows.find((row) => row[1] === topic)
  expect(rows.filter((row) => row[5] || row[6])).toEqual([])
  expect(new Set(rows.map(([type]) => type).filter(Boolean)).size).toBe(15)
  expect(rowOf('late/five').slice(2, 5)).toEqual(['6869', 'k', '2001:db8::7:1'])
  expect(rowOf('large')[2] === large.toString('hex')).toBe(true)
  expect(rowOf('devices/pump-7/raw')[2]).toBe('00ff1080')
  expect(['first', 'second', 'third', 'fourth'].map((topic) => rowOf(topic)[2])).toEqual(['61', '62', '63', '64'])
  expect(rowOf('kept/back')).toBeUndefined()
})

test('a capture never replaces its recording', async () => {
  const file = recordingOf([])
  const before = readFileSync(file)
  expect(await runCommand(['show', file, '--pcap', file, '--force'])).toMatchObject({ status: 2 })
  expect(readFileSync(file)).toEqual(before)
})
