import { describe, expect, test } from 'vitest'
import { formatTrial } from '../../../src/tools/check/against/format.ts'
import { folderWith, runCommand } from '../../support/programs.ts'
import { denial, range, TENANTS, Traffic, trial } from './support.ts'

const OWN = { id: 'own', allow: 'all', topics: ['d/${clientId}/#'] }
const summary = ({ groups }) => groups.map(({ action, topics, count, by, rule }) => [action, topics, count, rule ?? by])

function traffic(write) {
  const made = new Traffic()
  write(made)
  return made
}

test('refusals are grouped by action, cause and form of topic, also in shadow mode', async () => {
  const recorded = traffic((all) => {
    for (const id of range(4, (number) => `dev-${number}`)) {
      all.connect(id, { will: 'gone' }).publish(`d/${id}/ok`).publish(`d/${id}/key`).publish(`d/${id}/key`)
    }
    all.connect('x').subscribe('$share/g/d/#').receive('d/1').receive('d/2')
  })
  const rules = [OWN, { id: 'no-keys', deny: 'publish', topics: 'd/+/key' }]
  const result = await trial({ acl: { mode: 'shadow', rules } }, recorded)
  expect(summary(result)).toEqual([
    ['publish', 'd/${clientId}/key', 8, 'no-keys'],
    ['will', 'gone', 4, 'acl'],
    ['receive', 'd/+', 2, 'acl'],
    ['subscribe', '$share/g/d/#', 1, 'acl'],
  ])
  expect(result).toMatchObject({
    requests: 24,
    refused: 15,
    notes: [expect.stringContaining('as if they were enforced')],
  })
})

test('what was refused at the time is counted apart', async () => {
  const dropped = (by) => ({ outcome: 'dropped', denials: [denial('publish', by)] })
  const recorded = traffic((all) =>
    all.connect('a').publish('d/b', dropped('acl')).publish('d/a', dropped('acl')).publish('d/a', dropped('mine')),
  )
  expect(await trial({ acl: { rules: [OWN] } }, recorded)).toMatchObject({
    refused: 0,
    alreadyRefused: 1,
    newlyAllowed: 1,
    notes: ['the rules allow 1 request that auth, a limit, a hook or the broker refused'],
  })
})

test.each([
  ['authConnect', 0],
  ['onConnect', 1],
])('with a hook that has %s, tenants come from the recording only if it can set them', async (phase, status) => {
  const cwd = folderWith({
    'mproxy.yaml': `broker: { url: embedded }\nhooks: [./hook.mjs]\n${TENANTS}`,
    'hook.mjs': `export default { ${phase}() {} }`,
    'traffic.jsonl': traffic((all) => all.connect({ id: 'a', username: 'a', tenant: 'acme' })).text(),
  })
  const result = await runCommand(['check', '--against', 'traffic.jsonl'], { cwd })
  expect([result.status, result.stderr.includes('tenants were taken')]).toEqual([status, status === 0])
})

test('tenants are derived as the config would, whatever the recording says', async () => {
  const recorded = traffic((all) => {
    all.connect({ id: 'a', username: 'a@acme' }).publish('x')
    all.connect({ id: 'b', username: 'b@globex', tenant: 'acme' }).publish('x')
    all.connect({ id: 'c', username: 'nobody' }).publish('x')
  })
  const config = `${TENANTS}\nacl: { rules: [{ allow: all, topics: x, when: { tenant: acme } }] }`
  expect(summary(await trial(config, recorded))).toEqual([
    ['connect', undefined, 2, 'tenants'],
    ['publish', 'x', 1, 'acl'],
  ])
})

test('recorded grants, attributes, addresses, QoS and retain flags count', async () => {
  const recorded = traffic((all) => {
    const grants = [{ permission: 'allow', action: 'publish', topics: ['granted'] }]
    all
      .connect({ id: 'a', attributes: { role: 'x' } }, { grants })
      .publish('granted')
      .publish('t')
      .publish('t', { retain: true })
    all
      .connect({ id: 'b', attributes: { role: 'x' }, address: '192.0.2.9' })
      .publish('granted')
      .publish('t')
  })
  const when = { attributes: { role: 'x' }, address: '10.0.0.0/8' }
  const rules = [
    { allow: 'publish', topics: 't', retain: false, qos: 0, when },
    { allow: 'publish', topics: '${attributes.site}' },
  ]
  const result = await trial({ acl: { rules } }, recorded, {}, { attributes: ['role'] })
  expect(summary(result)).toEqual([
    ['publish', 't', 2, 'acl'],
    ['publish', 'granted', 1, 'acl'],
  ])
  expect(result.notes).toEqual([expect.stringContaining('grants'), expect.stringMatching(/not recorded.*: site$/)])
})

test('schemas judge whole payloads, and cut ones are remarked on', async () => {
  const recorded = traffic((all) => {
    const base64 = { payload: Buffer.from('{}').toString('base64'), encoding: 'base64' }
    all.connect('a').publish('t', base64).publish('t', { payload: '1' }).publish('t', { payload: '{', payloadSize: 9 })
  })
  const result = await trial({ schemas: [{ topic: 't', schema: 't.json' }] }, recorded, {
    't.json': '{"type":"object"}',
  })
  expect(summary(result)).toEqual([['publish', 't', 1, 't.json']])
  expect(result.notes).toContain('no schema judged 1 payload recorded only in part')
})

test('the list is bounded, loses no count, and is safe for a terminal', async () => {
  const recorded = traffic((all) => {
    const client = all.connect('\u001b[2J\n')
    for (const number of range(700, Number))
      client.publish(`\u202e${number.toString(2).replace(/\d/g, (bit) => 'ab'[bit])}`)
  })
  const result = await trial({ acl: {} }, recorded)
  const text = formatTrial(result)
  expect([result.groups.length, result.groups.reduce((sum, { count }) => sum + count, 0)]).toEqual([501, 700])
  expect(text).toContain('would refuse: publish (other topics) (200 requests, 1 client)')
  expect(text).toContain('and 476 requests in 476 smaller groups')
  expect(text).toMatch(/^[ -~\n]*$/)
})

describe('the commands', () => {
  const recorded = traffic((all) => {
    all.connect('a1').publish('d/a1').publish('d/b')
    all.events.push({ type: 'gap', time: 1, missed: 12, cause: 'slow' })
  })
  const files = {
    'mproxy.yaml': JSON.stringify({ broker: { url: 'embedded' }, acl: { rules: [OWN] } }),
    'cut.jsonl': recorded.text().slice(0, -20),
  }
  const REMARKS = /note: the recording has 1 gap, with 12 events missing\n(# )?note: the recording was cut short/

  test('check --against --json gives the groups, the gaps and the cut, and status 1', async () => {
    const { status, stdout, stderr } = await runCommand(['check', '--against', 'cut.jsonl', '--json'], {
      cwd: folderWith(files),
    })
    const group = { action: 'publish', topics: 'd/b', count: 1, clients: 1, example: { topic: 'd/b', clientId: 'a1' } }
    expect(JSON.parse(stdout)).toMatchObject({
      ok: false,
      against: { refused: 1, groups: [group], missed: 12, cutShort: true },
    })
    expect([status, stderr]).toEqual([1, expect.stringMatching(REMARKS)])
  })

  test('learn reads stdin, and keeps the gaps and the cut in its comments', async () => {
    const { status, stdout, stderr } = await runCommand(['learn', '-'], { input: files['cut.jsonl'] })
    expect([status, stdout, stderr]).toEqual([0, expect.stringMatching(REMARKS), expect.stringMatching(REMARKS)])
  })

  test.each([['learn'], ['check', '--against']])('%s ends with status 2 on what is no recording', async (...args) => {
    const result = await runCommand([...args, 'mproxy.yaml'], { cwd: folderWith(files) })
    expect(result).toEqual({ status: 2, stdout: '', stderr: expect.stringContaining('this is not a recording') })
  })
})
