import { expect } from 'vitest'
import { holder, tokenProxy } from '../admin/tokens.ts'
import { connectDevice } from '../support/endpoint.ts'
import { button, openPage, packets, pane, tableRows, test, text, texts, visit } from './browser.ts'

const LIMITS = {
  plans: [{ name: 'gold', when: { tenant: ['acme'] }, tenant: { connections: 4, messagesPerSecond: 500 } }],
}
const device = (proxy, tenant, options) => connectDevice(proxy, { id: 'pump', username: `user@${tenant}`, ...options })

async function signedIn(proxy, name, view) {
  const page = await openPage(proxy, view)
  await page.getByLabel('Admin token').fill(`${name}-secret`)
  await button(page, 'Sign in').click()
  return page
}

test('the tenants view shows usage against the plan, and charts it', async () => {
  const proxy = await tokenProxy({ limits: LIMITS })
  const pump = await device(proxy, 'acme')
  await device(proxy, 'globex')
  const page = await signedIn(proxy, 'ops', 'tenants')
  await texts(tableRows(page)).toEqual([
    expect.stringMatching(/^acme gold 1 of 4 /),
    expect.stringMatching(/^globex – 1 /),
  ])
  expect(await page.getByRole('img', { name: 'Connections: 25% of the limit' }).count()).toBe(1)

  await button(page, 'acme').click()
  const chart = pane(page).getByRole('region', { name: 'Messages a second' }).getByRole('img')
  await expect.poll(() => chart.getAttribute('aria-label')).toContain('Published 0, Limit 500')
  for (let count = 0; count < 100; count++) pump.publish('a', 'x')
  await expect.poll(() => chart.getAttribute('aria-label')).toMatch(/Published [1-9]/)
  await text(pane(page)).toContain('Published 100 messages')
  await text(tableRows(page).first()).toMatch(/\d of 500/)
})

test('a client is banned beside its kick, and the ban is listed and lifted', async () => {
  const proxy = await tokenProxy()
  const pump = await device(proxy, 'acme', { id: '<b>pump</b>' })
  const page = await signedIn(proxy, 'ops', 'clients')
  await tableRows(page).click()
  await button(pane(page), 'Ban…').click()
  const dialog = page.getByRole('dialog')
  await text(dialog).toContain('refuses client <b>pump</b> with the username user@acme of the tenant acme.')
  await dialog.getByLabel('Address').fill('nowhere')
  await button(dialog, 'Ban').click()
  await text(dialog.getByRole('alert')).toContain('expected an IP address')
  await dialog.getByLabel('Address').fill('')
  await dialog.getByLabel('Reason').fill('stolen')
  await button(dialog, 'Ban').click()
  await pump.closed
  await text(pane(page)).toContain('and disconnected 1 client.')

  await pane(page).getByRole('link', { name: 'Show the ban' }).click()
  await texts(tableRows(page)).toEqual([
    expect.stringMatching(/^<b>pump<\/b> user@acme acme – ops stolen .* in (59|60)m Lift$/),
  ])
  await button(page, 'Lift').click()
  await text(page.locator('footer').getByRole('status')).toContain('Lifted the ban on client <b>pump</b>')
  await texts(tableRows(page)).toEqual([])
  expect((await device(proxy, 'acme', { id: '<b>pump</b>' })).connack.code).toBe(0)
})

test('a tenant’s token gets its own console, with no control for another tenant or for a ban from outside', async () => {
  const proxy = await tokenProxy({ limits: LIMITS })
  for (const tenant of ['acme', 'globex']) await device(proxy, tenant)
  await holder(proxy, 'ops').post('bans', { tenant: 'acme', clientId: 'imposed' })
  const page = await signedIn(proxy, 'acme-ops', 'tenants')
  const refused = []
  await text(page.getByRole('main')).toContain('Plan gold')
  page.on('response', (response) => response.status() >= 400 && refused.push(response.url()))
  await text(page.getByRole('banner')).toContain('acme · operator')
  for (const view of ['Overview', 'Devices', 'Clients', 'Usage', 'Traffic', 'Topics', 'Refusals', 'Explain', 'Bans']) {
    await visit(page, view)
    if (view === 'Clients') await texts(tableRows(page)).toEqual([expect.stringContaining('pump user@acme')])
    expect([view, await page.getByRole('textbox', { name: 'Tenant' }).count()]).toEqual([view, 0])
    expect(await page.locator('body').innerText()).not.toContain('globex')
  }
  await button(page, 'Ban…').click()
  await page.getByRole('dialog').getByLabel('Client id').fill('own')
  await button(page.getByRole('dialog'), 'Ban').click()
  await texts(tableRows(page)).toEqual([
    expect.stringMatching(/^own .* acme-ops .* Lift$/),
    expect.stringMatching(/^imposed .* the service’s operator .* never$/),
  ])
  expect(refused).toEqual([])
})

test('a viewer is offered no kick, ban, lift, publish or search, and no payload', async () => {
  const proxy = await tokenProxy()
  const pump = await device(proxy, 'acme', { will: { topic: 'gone', payload: 'hush' } })
  await holder(proxy, 'ops').post('bans', { clientId: 'other' })
  const page = await signedIn(proxy, 'noc', 'clients')
  const actions = () => page.getByRole('button', { name: /Kick|Ban|Lift|Publish…|Send again/ }).count()
  await tableRows(page).click()
  await text(pane(page)).toContain('Will payload 4 B A viewer’s token cannot read payloads.')
  expect(await actions()).toBe(0)
  await visit(page, 'Tenants')
  await button(page, 'acme').click()
  await text(pane(page)).toContain('Plan')
  expect(await actions()).toBe(0)
  await visit(page, 'Bans')
  await texts(tableRows(page)).toHaveLength(1)
  expect(await actions()).toBe(0)
  await visit(page, 'Traffic')
  // As in a link from an operator.
  await page.goto(`${page.url()}?types=publish&grep=other`)
  await pump.publish('a', 'hush')
  await texts(packets(page)).toEqual([expect.stringContaining('(4 B, not shown)')])
  await packets(page).click()
  await text(pane(page)).toContain('cannot read payloads')
  expect([await actions(), await page.getByRole('textbox', { name: 'Payload' }).count()]).toEqual([0, 0])
})
