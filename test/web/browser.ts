import { afterAll, expect, onTestFinished, vi } from 'vitest'
import { needs } from '../support/programs.ts'
import { testProxy } from '../support/proxy.ts'
import { launchChromium } from './chromium.mjs'

export const test = needs('chromium')

// The first test of a file also starts the browser, which is slow on a busy machine.
vi.setConfig({ testTimeout: 90_000 })

let launching: ReturnType<typeof launchChromium> | undefined
afterAll(async () => (await launching)?.close())

export const adminProxy = (options = {}) => testProxy({ admin: { url: 'http://127.0.0.1:0' }, ...options })

export const statsOf = async (proxy) => (await fetch(`${proxy.admin.url}/api/stats`)).json()

/**
 * The page, at a view. Every test that opens it also fails on an uncaught error, a violation of the Content-Security-Policy,
 * an alert, or a request to another origin. `requests` has the URLs that it asked for.
 */
export async function openPage(proxy, view = '', options = {}) {
  launching ??= launchChromium()
  const context = await (await launching).newContext({
    viewport: { width: 1440, height: 860 },
    locale: 'en-US',
    ...options,
  })
  const page = Object.assign(await context.newPage(), { requests: [], faults: [] })
  page.setDefaultTimeout(20_000)
  page.on('pageerror', (error) => page.faults.push(error.stack))
  page.on('console', (line) => /Content.Security.Policy|Trusted/i.test(line.text()) && page.faults.push(line.text()))
  page.on('dialog', (dialog) => page.faults.push(`dialog: ${dialog.message()}`) && dialog.dismiss())
  context.on('request', (request) => page.requests.push(request.url()))
  onTestFinished(async () => {
    await context.close()
    expect(page.faults).toEqual([])
    expect(page.requests.filter((url) => !url.startsWith(`${proxy.admin.url}/`))).toEqual([])
  })
  const response = await page.goto(`${proxy.admin.url}/#/${view}`)
  if (!response.ok()) throw new Error(await response.text())
  return page
}

const spaced = (text) => text.replace(/\s+/g, ' ').trim()

/** To assert on the visible texts of all that a locator finds, once they have settled. */
export const texts = (locator) => expect.poll(async () => (await locator.allInnerTexts()).map(spaced))
export const text = (locator) => expect.poll(async () => spaced((await locator.allInnerTexts()).join(' ')))

export const watching = (page) => text(page.locator('footer').getByRole('status')).toBe('Watching')
export const packets = (page) => page.getByRole('listbox').getByRole('option')
export const tableRows = (page) => page.locator('tbody').getByRole('row')
export const pane = (page) => page.getByRole('complementary')
export const button = (scope, name) => scope.getByRole('button', { name, exact: true })

export async function visit(page, name) {
  await page.getByRole('navigation', { name: 'Views' }).getByRole('link', { name }).click()
  await text(page.getByRole('heading', { level: 1 })).toBe(name)
}

/** Types into a filter, and waits until the proxy has taken the tap that has it. */
export async function filterBy(page, label, value) {
  const input = page.getByRole('textbox', { name: label })
  const answered = page.waitForResponse(/api\/tap/)
  await input.fill(value)
  await input.press('Enter')
  await answered
}
