import { describe, expect } from 'vitest'
import { connectDevice, scriptedBroker } from '../support/endpoint.ts'
import * as frames from '../support/frames.ts'
import { mqttClient } from '../support/mqtt-js.ts'
import { freePort } from '../support/programs.ts'
import {
  adminProxy,
  button,
  filterBy,
  openPage,
  packets,
  pane,
  statsOf,
  tableRows,
  test,
  text,
  texts,
  visit,
  watching,
} from './browser.ts'

const ACL = {
  rules: [
    { id: 'own', allow: 'all', topics: ['devices/${clientId}/#'] },
    { id: 'no-retained', deny: 'publish', topics: ['devices/+/live'], retain: true },
  ],
}
const device = (proxy, clientId, options) => mqttClient(proxy.listeners[0].url, { clientId, ...options })
const containing = (...parts) => parts.map((part) => expect.stringContaining(part))

test('the overview draws the rates, and ranks the clients', async () => {
  const proxy = await adminProxy({ acl: ACL })
  const pump = await device(proxy, 'pump')
  await pump.publishAsync('elsewhere', 'x', { qos: 1 })
  const page = await openPage(proxy)
  await text(page.getByRole('region', { name: 'Rates' })).toContain('Connections 1 Published 0/s')
  await texts(page.getByRole('region', { name: 'Most refusals' }).getByRole('listitem')).toEqual(['pump 1'])

  const chart = page.getByRole('region', { name: 'Messages a second' }).getByRole('img')
  expect(await chart.getAttribute('aria-label')).toContain('Published 0,')
  for (let count = 0; count < 100; count++) pump.publish('devices/pump/x', '')
  await expect.poll(() => chart.getAttribute('aria-label')).toMatch(/Published [1-9]/)
  // The line is the only thing with a strong colour, and it has left the floor.
  const colouredInUpperHalf = (canvas) => {
    const { data } = canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height / 2)
    return data.some((red, at) => at % 4 === 0 && data[at + 3] > 128 && data[at + 2] - red > 100)
  }
  await expect.poll(() => chart.locator('canvas').evaluate(colouredInUpperHalf)).toBe(true)
})

describe('clients', () => {
  test('are paged, sorted and searched', async () => {
    const proxy = await adminProxy()
    const page = await openPage(proxy, 'clients')
    await text(page.getByRole('main')).toContain('No client is connected')
    await Promise.all(Array.from({ length: 53 }, (_, index) => connectDevice(proxy, { id: `d${100 + index}` })))
    await visit(page, 'Explain')
    await visit(page, 'Clients')
    const ids = tableRows(page).getByRole('button')
    await text(page.locator('footer')).toContain('1–50 of 53')
    await button(page, 'Next').click()
    await texts(ids).toEqual(['d150', 'd151', 'd152'])
    await button(page, 'Client').click()
    await texts(ids.first()).toEqual(['d152'])
    await text(page.locator('footer')).toContain('1–50 of 53')
    await page.getByRole('textbox', { name: 'Search' }).fill('D15')
    await texts(ids).toEqual(['d152', 'd151', 'd150'])
    await page.getByRole('textbox', { name: 'Search' }).fill('nobody')
    await text(page.getByRole('main')).toContain('No client matches')
  })

  test('have a detail, and are kicked only after a confirmation', async () => {
    const broker = await scriptedBroker()
    const proxy = await adminProxy({ broker: { url: broker.url }, tenants: {} })
    const pump = await device(proxy, 'pump', {
      username: 'acme',
      protocolVersion: 5,
      will: { topic: 'gone', payload: 'bye' },
    })
    const namesake = await device(proxy, 'pump', { username: 'globex' })
    await pump.subscribeAsync('commands/#', { qos: 1 })
    const page = await openPage(proxy, 'clients')
    await tableRows(page).filter({ hasText: 'acme' }).click()
    await text(pane(page)).toMatch(/MQTT 5 .* commands\/# → tenants\/acme\/commands\/# QoS 1 Will Topic gone .* bye/)

    await button(page, 'Kick…').click()
    await button(page, 'Cancel').click()
    expect((await statsOf(proxy)).connections).toBe(2)

    const told = new Promise((resolve) => pump.once('disconnect', resolve))
    await button(page, 'Kick…').click()
    await page.getByLabel('Reason').fill('maintenance')
    await button(page, 'Kick').click()
    expect(await told).toMatchObject({ reasonCode: 0x98, properties: { reasonString: 'maintenance' } })
    await text(pane(page)).toContain('This connection has ended')
    await texts(tableRows(page)).toEqual(containing('globex'))
    expect(namesake.connected).toBe(true)
  })
})

describe('traffic', () => {
  test('shows a rewrite as before and after, and a payload in three forms', async () => {
    const rewrite = {
      authPublish(_, message) {
        message.topic = `new/${message.topic}`
        message.payload = Buffer.from([0, 255, 65])
      },
    }
    const proxy = await adminProxy({ hooks: [rewrite] })
    const page = await openPage(proxy, 'traffic')
    await watching(page)
    await text(page.getByRole('main')).toContain('No traffic yet')
    const pump = await device(proxy, 'pump')
    pump.publish('old', '{"n":12345678901234567890,"a":[]}')
    await texts(packets(page)).toEqual(containing('PUBLISH old {"n":1234', 'CONNACK accepted', 'CONNECT MQTT 3.1.1'))

    await packets(page).first().click()
    await text(pane(page)).toContain('Topic before old after new/old')
    const before = page.getByRole('region', { name: 'Payload before' })
    expect(await before.locator('pre').innerText()).toBe('{\n  "n": 12345678901234567890,\n  "a": []\n}')
    await before.getByLabel('Text').check()
    await text(before.locator('pre')).toBe('{"n":12345678901234567890,"a":[]}')
    await before.getByLabel('Hex').check()
    await text(before.locator('pre')).toMatch(/^0000 7b 22 6e 22/)
    await text(page.getByRole('region', { name: 'Payload after' }).locator('pre')).toBe('0000 00 ff 41 ··A')

    // The rows stand still while one is being read.
    pump.publish('later', '')
    await button(page, '1 newer').click()
    await text(packets(page).first()).toContain('later')
    expect(await pane(page).count()).toBe(0)
  })

  test('is filtered in the proxy, and a bad filter is explained', async () => {
    const proxy = await adminProxy()
    const [pump, fan] = [await device(proxy, 'pump-1'), await device(proxy, 'fan')]
    const page = await openPage(proxy, 'traffic')
    await watching(page)
    await filterBy(page, 'Topic', 'a/#/b')
    await text(page.getByRole('alert')).toContain('misplaced wildcard')
    await filterBy(page, 'Topic', 'a/+')
    await filterBy(page, 'Client', 'pump-*')
    await fan.publishAsync('a/fan', '', { qos: 1 })
    pump.publish('b/other', '').publish('a/wanted', '')
    await texts(packets(page)).toEqual(containing('a/wanted'))
    expect(page.url()).toContain('#/traffic?topic=a%2F%2B&clientId=pump-*')
  })

  test('is tapped only while it is shown, and history fills in each interruption', async () => {
    const proxy = await adminProxy()
    const pump = await device(proxy, 'pump')
    const watchers = () => expect.poll(async () => (await statsOf(proxy)).watchers)
    const page = await openPage(proxy, 'traffic?types=publish')
    // A headless tab is always visible.
    const setHidden = (value) =>
      page.evaluate((hidden) => {
        Object.defineProperty(document, 'hidden', { value: hidden, configurable: true })
        document.dispatchEvent(new Event('visibilitychange'))
      }, value)
    const interruptions = {
      pause: [() => button(page, 'Pause').click(), () => button(page, 'Resume').click()],
      hide: [() => setHidden(true), () => setHidden(false)],
      leave: [() => visit(page, 'Overview'), () => visit(page, 'Traffic')],
    }
    await watching(page)
    for (const [name, [interrupt, resume]] of Object.entries(interruptions)) {
      pump.publish(`before-${name}`, '')
      await text(packets(page).first()).toContain(`before-${name}`)
      await watchers().toBe(1)
      await interrupt()
      await watchers().toBe(0)
      await pump.publishAsync(`during-${name}`, '', { qos: 1 })
      await resume()
      await text(packets(page).first()).toContain(`during-${name}`)
    }
    await texts(packets(page)).toEqual(
      ['leave', 'hide', 'pause'].flatMap((name) => containing(`during-${name}`, 'Gap', `before-${name}`)),
    )
  })

  test('says how much of a flood it skipped, and draws only the rows in sight', async () => {
    const proxy = await adminProxy()
    const flood = await connectDevice(proxy)
    const page = await openPage(proxy, 'traffic')
    await watching(page)
    flood.send(Buffer.concat(Array.from({ length: 5000 }, () => frames.publish('flood'))))
    await text(page.locator('footer')).toMatch(/[\d,]+ events skipped/)
    await text(packets(page).filter({ hasText: 'Gap' })).toMatch(/missed [\d,]+ events/)
    expect(Number(await packets(page).first().getAttribute('aria-setsize'))).toBeGreaterThan(400)
    expect(await packets(page).count()).toBeLessThan(50)
  })
})

test('the topic tree has the last values, without what was refused', async () => {
  const proxy = await adminProxy({ acl: ACL })
  const pump = await device(proxy, 'pump')
  const page = await openPage(proxy, 'topics')
  await watching(page)
  pump.publish('secret', 'refused').publish('devices/pump/t10', '1').publish('devices/pump/t9', 'on')
  pump.publish('devices/pump/t10', '2')
  const items = page.getByRole('treeitem')
  await texts(items).toEqual(containing('devices 2 topics 3', 'pump 2 topics 3', 't9 "on" 1', 't10 2 2'))
  await items.last().click()
  await text(pane(page)).toContain('Topic devices/pump/t10')
  pump.publish('devices/pump/t10', '3')
  await text(pane(page).locator('pre')).toBe('3')
  await button(page, 'Collapse all').click()
  await texts(items).toEqual(containing('devices'))
})

test('refusals are grouped, and one click explains one', async () => {
  const proxy = await adminProxy({ acl: ACL })
  const pump = await device(proxy, 'pump')
  const page = await openPage(proxy, 'refusals')
  await watching(page)
  pump.publish('devices/pump/live', 'allowed')
  for (const payload of ['1', '2']) pump.publish('devices/pump/live', payload, { retain: true })
  pump.subscribe('$share/g/devices/#', () => {})
  await texts(tableRows(page)).toEqual([
    expect.stringContaining('pump subscribe devices/# acl no rule'),
    expect.stringMatching(/pump publish devices\/pump\/live acl no-retained .* 2 Explain/),
  ])
  await tableRows(page).last().getByRole('button').click()
  await text(pane(page)).toContain('Refused by acl Explain Rule no-retained')
  await text(pane(page).locator('pre')).toBe('2')

  const colleague = await openPage(proxy, page.url().split('#/')[1])
  await text(pane(colleague)).toContain('Refused by acl Explain Rule no-retained')
  await text(colleague.locator('tr[aria-current=true]')).toContain('no-retained')
  await button(pane(colleague), 'Close').click()
  await texts(pane(colleague)).toEqual([])
  expect(colleague.url()).toMatch(/#\/refusals$/)
  await colleague.goto(`${colleague.url()}?open=gone`)
  await text(colleague.locator('footer')).toContain('The linked refusal is not among them')
  await colleague.close()

  // While the table is in use its counts go on, and new rows wait.
  pump.publish('devices/pump/live', '3', { retain: true }).publish('new', '')
  await button(page, '1 newer').waitFor()
  await texts(tableRows(page)).toEqual(containing('devices/#', '3 Explain'))

  const answer = page.getByRole('region', { name: 'Answer' })
  await tableRows(page).last().getByRole('link', { name: 'Explain' }).click()
  await text(answer).toMatch(/^Refused publish devices\/pump\/live .* Rule no-retained/)
  await page.getByLabel('Retain').uncheck()
  await button(page, 'Explain').click()
  await text(answer).toMatch(/^Allowed .* Rule own/)

  await page.goBack()
  await tableRows(page).filter({ hasText: 'subscribe' }).getByRole('link', { name: 'Explain' }).click()
  await text(answer).toMatch(/^Refused subscribe \$share\/g\/devices\/# .* Rules that came nearest own/)
})

test('the explain form tells of shadow mode, and of a question that makes no sense', async () => {
  const page = await openPage(await adminProxy({ acl: { ...ACL, mode: 'shadow' } }), 'explain')
  const answer = page.getByRole('region', { name: 'Answer' })
  async function ask(label, value) {
    await page.getByRole('textbox', { name: label }).fill(value)
    await button(page, 'Explain').click()
  }
  await ask('Topic', 'a/#')
  await text(answer).toContain('holds a wildcard')
  await ask('Topic', 'a/b')
  await text(answer).toContain('Refused in shadow publish a/b')
  await ask('Attributes', 'role=x')
  await text(answer).toContain('must be JSON')
})

test('the page says when the proxy is gone, and carries on when it is back', async () => {
  const admin = { url: `http://127.0.0.1:${await freePort()}` }
  const first = await adminProxy({ admin })
  const page = await openPage(first, 'traffic?types=publish')
  await watching(page)
  await (await device(first, 'pump')).publishAsync('before', '', { qos: 1 })
  await first.close()
  await text(page.getByRole('alert')).toContain('The proxy has not answered since')
  await text(page.getByRole('region', { name: 'Rates' })).toContain('Connections –')

  const second = await adminProxy({ admin })
  await watching(page)
  await texts(page.getByRole('alert')).toEqual([])
  await (await device(second, 'pump')).publishAsync('after', '')
  await texts(packets(page)).toEqual(containing('after', 'Gap', 'before'))
})
