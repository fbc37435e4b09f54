import { readFileSync } from 'node:fs'
import { encode } from '@msgpack/msgpack'
import { expect } from 'vitest'
import { deny } from '../../src/index.ts'
import { connectDevice } from '../support/endpoint.ts'
import { runCommand } from '../support/programs.ts'
import {
  adminProxy,
  button,
  filterBy,
  openPage,
  packets,
  pane,
  tableRows,
  test,
  text,
  texts,
  visit,
  watching,
} from './browser.ts'

const containing = (...parts) => parts.map((part) => expect.stringContaining(part))

test('what went wrong before the page was opened is there, and a device that keeps reconnecting counts as one', async () => {
  const authConnect = ({ id }) => (id === '<b>lock</b>' ? deny('its <i>key</i> has expired') : undefined)
  const proxy = await adminProxy({ hooks: [{ authConnect }] })
  for (let count = 0; count < 12; count++) await (await connectDevice(proxy, { id: '<b>lock</b>' })).closed
  const steady = await connectDevice(proxy, { id: 'steady' })
  for (let count = 0; count < 5; count++) await steady.publish('a', 'x', { qos: 1 })
  for (let count = 0; count < 12; count++) {
    const flapper = await connectDevice(proxy, { id: 'flapper' })
    await flapper.publish('a', 'x', { qos: 1 })
    flapper.socket.destroy()
  }

  const page = await openPage(proxy)
  const region = (name) => page.getByRole('region', { name, exact: true })
  await text(region('Not connected now')).toContain('<b>lock</b> refused: its <i>key</i> has expired')
  await texts(region('Most messages').getByRole('listitem')).toEqual(['flapper 12', 'steady 5'])
  await region('Findings').getByText('failing-login').click()
  await text(region('Findings')).toMatch(/<b>lock<\/b> .* What to do: /)
  await region('Findings').getByRole('link', { name: 'Open its timeline' }).click()
  await text(region('Device')).toMatch(/^<b>lock<\/b> Not connected .* 12 failed logins .*failing-login/)
  await expect.poll(() => region('Connections').locator('button.bad').count()).toBe(12)
  await region('Connections').locator('button').last().click()
  await text(pane(page)).toContain('Cause refused Reason its <i>key</i> has expired')
  expect(await page.locator('main').locator('b:text-is("lock"), i:text-is("key")').count()).toBe(0)

  await visit(page, 'Refusals')
  await texts(tableRows(page)).toEqual([expect.stringMatching(/<b>lock<\/b> connect .* has expired 12 Details/)])
  await visit(page, 'Devices')
  await button(page, 'Messages').click()
  await text(tableRows(page).first()).toMatch(/^flapper not connected – – 12 0 12 /)
  await tableRows(page).getByRole('link', { name: 'flapper' }).click()
  await expect.poll(() => region('Connections').locator('button').count()).toBe(12)
})

test('payloads are searched, a paused list is filtered, and what is shown is saved and can be linked to', async () => {
  const proxy = await adminProxy()
  const pump = await connectDevice(proxy, { id: 'pump' })
  for (const [topic, payload] of [
    ['a/1', 'door open'],
    ['b/1', 'door shut'],
    ['a/1', 'door stuck'],
    ['a/2', 'fine'],
  ]) {
    await pump.publish(topic, payload, { qos: 1 })
  }
  const page = await openPage(proxy, 'traffic?types=publish')
  await texts(packets(page)).toHaveLength(4)
  await filterBy(page, 'Payload', 'door')
  await texts(packets(page)).toEqual(containing('stuck', 'shut', 'open'))

  await button(page, 'Pause').click()
  await pump.publish('a/3', 'door ajar', { qos: 1 })
  const topic = page.getByRole('textbox', { name: 'Topic' })
  for (const [filter, ...found] of [
    ['b/#', 'shut'],
    ['a/#', 'stuck', 'open'],
  ]) {
    await topic.fill(filter)
    await topic.press('Enter')
    await texts(packets(page)).toEqual(containing(...found))
  }
  const [download] = await Promise.all([page.waitForEvent('download'), button(page, 'Save as a recording').click()])
  const shown = await runCommand(['show', await download.path()])
  expect(shown.status).toBe(0)
  expect(shown.stdout.trim().split('\n')).toEqual(containing('door open', 'door stuck'))
  expect(JSON.parse(readFileSync(await download.path(), 'utf8').split('\n')[0]).filter).toMatchObject({
    topic: 'a/#',
    grep: 'door',
  })

  await packets(page).first().click()
  await texts(pane(page).locator('del, ins')).toEqual(['open', 'stuck'])
  // The URL alone brings back the filters and the packet.
  await page.reload()
  await text(pane(page).getByRole('region', { name: 'Payload' })).toContain('door stuck')
  await text(page.getByRole('option', { selected: true }).last()).toContain('door stuck')
})

test('a topic’s decoded numbers are charted and compared, and its message is sent again, edited', async () => {
  const proxy = await adminProxy({ decoders: [{ topic: 'packed/#', format: 'msgpack' }] })
  const pump = await connectDevice(proxy, { id: 'pump' })
  const key = '<img src=x>\u202e'
  for (const rpm of [900, 1200, 1100]) {
    await pump.publish('packed/pump', Buffer.from(encode({ [key]: rpm / 100, motor: { rpm }, note: `<b>${rpm}` })), {
      qos: 1,
    })
  }
  await pump.publish('packed/bad', Buffer.from([0xc1]), { qos: 1 })
  await pump.publish('commands/pump', '{"on":true}', { qos: 1 })
  const page = await openPage(proxy, 'topics?open=packed/pump&chart=motor.rpm')
  const chart = () => expect.poll(() => pane(page).getByRole('img').getAttribute('aria-label'))
  await chart().toBe('Chart of 3 values, from 900 to 1200')
  await text(pane(page).locator('pre')).toContain('"<img src=x>\\u202e": 11, "motor": { "rpm": 1100 }')
  await texts(page.getByRole('region', { name: 'Changes' }).getByRole('listitem')).toEqual([
    '["<img src=x>\\u202e"] 1211 -1',
    'motor.rpm 12001100 -100',
    'note "<b>1200""<b>1100"',
  ])
  await page.getByLabel('Number to chart').selectOption({ index: 0 })
  await chart().toBe('Chart of 3 values, from 9 to 12')
  expect(await page.locator('main img').count()).toBe(0)
  expect(await page.locator('main').textContent()).not.toContain('\u202e')
  await page.getByRole('treeitem').filter({ hasText: /^bad/ }).click()
  await text(pane(page)).toContain('Not decoded as msgpack')

  await pump.subscribe('commands/#')
  await page.getByRole('treeitem').filter({ hasText: '"on"' }).click()
  await button(page, 'Send again…').click()
  const dialog = page.getByRole('dialog')
  const payload = dialog.getByRole('textbox', { name: 'Payload' })
  expect(await payload.inputValue()).toBe('{"on":true}')
  await payload.fill('{"on":false}')
  await dialog.getByLabel('Hex').check()
  await button(dialog, 'Publish').click()
  await text(dialog.getByRole('status')).toContain('Hex is pairs of digits')
  await dialog.getByLabel('Text').check()
  await button(dialog, 'Publish').click()
  expect(await pump.next()).toMatchObject({ topic: 'commands/pump', payload: Buffer.from('{"on":false}') })
  await text(dialog.getByRole('status')).toContain('The broker acknowledged 12 B')
  await button(dialog, 'Close').click()
  await chart().toBe('Chart of 2 values, from 0 to 1')
})

test('with history off, the page says so, asks for no past, and a new filter keeps what fits it', async () => {
  const proxy = await adminProxy({ history: false })
  const pump = await connectDevice(proxy, { id: 'pump' })
  const page = await openPage(proxy)
  await text(page.getByRole('main')).toContain('History is off')
  await visit(page, 'Devices')
  await text(page.getByRole('main')).toContain('History is off')
  await visit(page, 'Traffic')
  await watching(page)
  await text(page.locator('footer')).toContain('History is off')
  for (const topic of ['a', 'b']) await pump.publish(topic, topic.repeat(3))
  await texts(packets(page)).toHaveLength(2)
  await filterBy(page, 'Topic', 'a')
  await texts(packets(page)).toEqual(containing('Gap', 'aaa'))
  expect(page.requests.filter((url) => /since|devices|findings/.test(url))).toEqual([])
})
