import { once } from 'node:events'
import { createServer } from 'node:http'
import { expect, onTestFinished } from 'vitest'
import { deny } from '../../src/index.ts'
import { mqttClient } from '../support/mqtt-js.ts'
import { runningCommand } from '../support/proxy.ts'
import {
  adminProxy,
  button,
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

// With no slash, which would split it over two levels of the tree.
const MARKUP = '<img src=x onerror=alert(1)><script>alert(2)'
const ACL = { rules: [{ allow: 'all', topics: ['ok/#'] }] }

/** Has a device with this name use it everywhere, and calls `check` with each part of the page that then shows it. */
async function tour({ name, payload, viewport }, check) {
  const hook = { authUnsubscribe: (client) => deny(client.id, { rule: client.id }) }
  const proxy = await adminProxy({ acl: ACL, hooks: [hook] })
  const page = await openPage(proxy, 'traffic?types=publish', { viewport })
  await watching(page)
  const topic = `ok/${name}`
  const device = await mqttClient(proxy.listeners[0].url, { clientId: name, username: name, will: { topic, payload } })
  async function checkWithDetail(row) {
    await check(page, row)
    await row.click({ position: { x: 60, y: 10 } })
    await check(page, pane(page))
  }
  device.publish(topic, payload)
  await checkWithDetail(packets(page).first())

  await visit(page, 'Topics')
  await watching(page)
  // History does not keep the longest topics.
  device.publish(topic, payload)
  await checkWithDetail(page.getByRole('treeitem').last())

  await visit(page, 'Refusals')
  await watching(page)
  device.publish(name, payload).unsubscribe(topic)
  await expect.poll(() => tableRows(page).count()).toBe(2)
  await checkWithDetail(tableRows(page).first())
  await tableRows(page).getByRole('link', { name: 'Explain' }).click()
  await check(page, page.getByRole('region', { name: 'Answer' }))

  await device.subscribeAsync(topic)
  await visit(page, 'Clients')
  await checkWithDetail(tableRows(page))
  await button(page, 'Kick…').click()
  await check(page, page.getByRole('dialog'))
  await button(page, 'Cancel').click()

  await visit(page, 'Devices')
  await check(page, tableRows(page))

  await visit(page, 'Overview')
  await check(page, page.getByRole('region', { name: 'Most messages' }))
  await page.getByRole('region', { name: 'Most messages' }).getByRole('listitem').getByRole('link').click()
  await check(page, page.getByRole('region', { name: 'Device' }))
}

test('markup and bidi controls in an id, a topic and a payload are shown as text in every view', async () => {
  const payload = '<script>alert(3)</script><img src=x onerror=alert(4)>\u202e\r'
  await tour({ name: `${MARKUP}\u202e`, payload }, async (page, part) => {
    await text(part).toContain(`${MARKUP}\\u202e`)
    expect(await page.locator('main :is(script, img)').count()).toBe(0)
    expect(await page.locator('main').textContent()).not.toMatch(/[\u202e\r]/)
    for (const shown of await part.locator('pre').allInnerTexts()) {
      expect(shown).toBe('<script>alert(3)</script><img src=x onerror=alert(4)>\\u202e\\u000d')
    }
  })
})

test('spaces at the ends of an id or a topic can be seen in every view, and those inside are all there', async () => {
  await tour({ name: ' two  words ', payload: 'x' }, async (_, part) => {
    await expect.poll(() => part.innerText()).toContain('two  words\\u0020')
  })
})

test('very long names widen nothing, on a phone either', async () => {
  const overflowing = () =>
    [...document.querySelectorAll('html, main, main > *, .list, .long-list, .pane-body, .card, dialog')]
      .filter((element) => !element.matches('.hidden') && element.scrollWidth > element.clientWidth + 1)
      .map((element) => `${element.tagName}.${element.className}`)
  const long = { name: 'W'.repeat(30_000), payload: 'M'.repeat(30_000), viewport: { width: 375, height: 800 } }
  await tour(long, async (page, part) => {
    await text(part).toContain('WWWW…')
    expect(await page.evaluate(overflowing)).toEqual([])
  })
})

test('the built command serves the page, which asks for the token and keeps it out of URLs', async () => {
  const token = 'sésame-ouvre-toi'
  const proxy = await runningCommand({ admin: { url: 'http://127.0.0.1:0', token } })
  const page = await openPage(proxy, 'traffic')
  const input = page.getByLabel('Admin token')
  await input.fill('wrong')
  await input.press('Enter')
  await text(page.getByRole('alert')).toBe('The proxy did not accept that token.')
  await input.fill(token)
  await input.press('Enter')
  await watching(page)
  await page.reload()
  await watching(page)
  expect([...page.requests, page.url()].filter((url) => url.includes('ouvre'))).toEqual([])
  expect(await page.context().storageState()).toEqual({ cookies: [], origins: [] })

  await button(page, 'Sign out').click()
  await input.waitFor()
  expect(await page.evaluate(() => sessionStorage.length)).toBe(0)
})

test('the browser is told to run no inline script, to make markup of no string, and to frame nothing', async () => {
  const proxy = await adminProxy()
  const page = await openPage(proxy)
  const policy = (await fetch(proxy.admin.url)).headers.get('content-security-policy')
  expect(policy).toContain("default-src 'none'; script-src 'self';")
  expect(policy).not.toMatch(/unsafe|\*|data:|https?:/)
  await expect(page.evaluate(() => document.body.insertAdjacentHTML('beforeend', '<b>'))).rejects.toThrow('TrustedHTML')
  await expect.poll(() => page.faults.splice(0)).not.toEqual([])

  const site = createServer((_, response) =>
    response.setHeader('content-type', 'text/html').end(`<iframe src="${proxy.admin.url}/"></iframe>`),
  )
  await once(site.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void site.close())
  const framer = await page.context().browser().newPage()
  onTestFinished(() => framer.close())
  const refused = framer.waitForEvent('requestfailed')
  await framer.goto(`http://127.0.0.1:${site.address().port}/`)
  expect((await refused).failure().errorText).toBe('net::ERR_BLOCKED_BY_RESPONSE')
})

test('the bundle carries the licences of its libraries', async () => {
  const script = await (await fetch(`${(await adminProxy()).admin.url}/page.js`)).text()
  for (const library of ['preact', 'uplot']) expect(script).toMatch(new RegExp(`/\\*! ${library} [^*]+Copyright`))
})

test('everything is reached from the keyboard, with the focus in sight', async () => {
  const proxy = await adminProxy({ acl: ACL })
  const pump = await mqttClient(proxy.listeners[0].url, { clientId: 'pump' })
  const page = await openPage(proxy)
  const hasFocus = (locator) => locator.evaluate((element) => element === document.activeElement)
  async function press(...keys) {
    for (const key of keys) await page.keyboard.press(key)
  }
  async function tabTo(locator, key = 'Tab') {
    await locator.waitFor()
    for (let presses = 0; presses < 40 && !(await hasFocus(locator)); presses++) await press(key)
    expect(await hasFocus(locator)).toBe(true)
    expect(await locator.evaluate((element) => getComputedStyle(element).outlineStyle)).toBe('solid')
  }
  async function open(name, key) {
    await tabTo(page.getByRole('navigation').getByRole('link', { name }), key)
    await press('Enter')
    await text(page.getByRole('heading', { level: 1 })).toBe(name)
  }

  await open('Traffic')
  await watching(page)
  pump.publish('ok/first', '').publish('ok/second', '')
  await text(packets(page).first()).toContain('ok/second')
  await tabTo(page.getByRole('listbox'))
  await press('ArrowDown', 'ArrowDown')
  await text(pane(page)).toContain('ok/first')
  await tabTo(button(page, 'Close'))
  await press('Escape')
  await texts(pane(page)).toEqual([])
  await press('Space')
  await button(page, 'Resume').waitFor()

  await open('Topics', 'Shift+Tab')
  await watching(page)
  await tabTo(page.getByRole('tree'))
  await press('ArrowDown', 'ArrowRight')
  await text(page.getByRole('treeitem', { selected: true })).toContain('first')
  await press('ArrowLeft', 'ArrowLeft')
  await texts(page.getByRole('treeitem', { expanded: false })).toEqual([expect.stringContaining('ok 2 topics')])

  await open('Refusals', 'Shift+Tab')
  await watching(page)
  pump.publish('not/ok', '')
  await tabTo(tableRows(page).getByRole('link'))
  await press('Enter')
  await text(page.getByRole('region', { name: 'Answer' })).toContain('Refused publish not/ok')

  await open('Clients', 'Shift+Tab')
  await tabTo(button(page, 'pump'))
  await press('Enter')
  await tabTo(button(page, 'Kick…'))
  await press('Enter')
  await expect.poll(() => hasFocus(button(page, 'Cancel'))).toBe(true)
  await press('Escape')
  await expect.poll(() => hasFocus(button(page, 'Kick…'))).toBe(true)
  await press('Enter')
  await tabTo(button(page, 'Kick'))
  await press('Enter')
  await expect.poll(() => pump.connected).toBe(false)
})

test('the theme follows the system until another is chosen, and text has contrast in both', async () => {
  const page = await openPage(await adminProxy(), '', { colorScheme: 'dark' })
  const luminances = () => {
    const probe = document.body.appendChild(document.createElement('i'))
    const linear = (value) => (value <= 10 ? value / 3294 : ((value / 255 + 0.055) / 1.055) ** 2.4)
    const of = (name) => {
      probe.style.color = `var(--${name})`
      const [red, green, blue] = getComputedStyle(probe).color.match(/\d+/g).map(Number).map(linear)
      return 0.2126 * red + 0.7152 * green + 0.0722 * blue
    }
    return {
      grounds: ['surface', 'ground', 'hover', 'selected'].map(of),
      inks: ['ink', 'soft', 'faint', 'accent', 'down', 'good', 'warn', 'bad'].map(of),
    }
  }
  async function expectTheme(isDark) {
    await button(page, `Switch to the ${isDark ? 'light' : 'dark'} theme`).waitFor()
    const { grounds, inks } = await page.evaluate(luminances)
    expect(grounds[0] < 0.5).toBe(isDark)
    const contrasts = grounds.flatMap((a) => inks.map((b) => (Math.max(a, b) + 0.05) / (Math.min(a, b) + 0.05)))
    expect(Math.min(...contrasts)).toBeGreaterThanOrEqual(4.5)
  }
  await expectTheme(true)
  await button(page, 'Switch to the light theme').click()
  await page.reload()
  await expectTheme(false)
})
