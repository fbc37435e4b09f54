import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'vitest'
import { parse } from 'yaml'
import { certificateAuthority } from '../../support/certificates.ts'
import { connectDevice } from '../../support/endpoint.ts'
import { folderWith, needs, run } from '../../support/programs.ts'
import { testProxy } from '../../support/proxy.ts'
import { deployed, deployPath } from './files.ts'

const alerts = parse(deployed('prometheus/alerts.yaml')).groups.flatMap(({ rules }) => rules)
const dashboard = JSON.parse(deployed('grafana/dashboard.json'))
const targets = dashboard.panels.flatMap((panel) => panel.targets ?? [])
const ADDED_BY_PROMETHEUS = ['job', 'instance']

const captures = (text, pattern) => [...text.matchAll(pattern)].map((match) => match[1])

/** The series of a proxy that has had a little of everything, since some appear only at their first event. */
async function scrape() {
  const folder = folderWith(certificateAuthority().issue('localhost'))
  const proxy = await testProxy({
    listeners: [
      { url: 'mqtt://127.0.0.1:0' },
      { url: 'mqtts://127.0.0.1:0', tls: { cert: join(folder, 'cert'), key: join(folder, 'key') } },
    ],
    admin: { url: 'http://127.0.0.1:0' },
    acl: { mode: 'shadow' },
    tenants: { from: '${clientId}' },
    hooks: [
      { authConnect: async ({ id }) => id !== 'stranger', authPublish: () => Promise.reject(new Error('fault')) },
    ],
  })
  await connectDevice(proxy, { id: 'stranger' })
  await (await connectDevice(proxy)).publish('a', '', { qos: 1 })
  const text = await (await fetch(`${proxy.admin.url}/metrics`)).text()
  return [...text.matchAll(/^(\w+)(?:\{(.*)\})? /gm)].map(([, name, labels = '']) => ({
    name,
    labels: Object.fromEntries([...labels.matchAll(/(\w+)="([^"]*)"/g)].map(([, key, value]) => [key, value])),
  }))
}

/** The metrics, labels and label values that a query and its text name, and the scrape lacks. */
function missingFrom(series, query, text) {
  const missing = []
  const known = new Set(ADDED_BY_PROMETHEUS)
  for (const [selector, name, matchers = ''] of query.matchAll(/(mproxy_\w+)(?:\{(.*?)\})?/g)) {
    const wanted = [...matchers.matchAll(/(\w+)!?=~?"([^"]*)"/g)].filter(
      ([, key]) => !ADDED_BY_PROMETHEUS.includes(key),
    )
    const found = series.find((one) => one.name === name && wanted.every(([, key, value]) => one.labels[key] === value))
    if (!found) missing.push(selector)
    for (const label of Object.keys(found?.labels ?? {})) known.add(label)
  }
  const grouped = captures(query, /(?:by|without) \((.*?)\)/g).flatMap((list) => list.split(', '))
  const shown = captures(text, /\{\{ ?(?:\$labels\.)?(\w+)/g)
  return [...missing, ...[...grouped, ...shown].filter((label) => !known.has(label))]
}

// prom-client counts file descriptors only there.
needs('openssl').runIf(process.platform === 'linux')('alerts and panels name only what a scrape has', async () => {
  const series = await scrape()
  const queries = [
    ...alerts.map(({ expr, annotations }) => [expr, annotations.summary]),
    ...targets.map(({ expr, legendFormat }) => [expr, legendFormat]),
    [dashboard.templating.list.at(-1).query, ''],
  ]
  expect(queries.flatMap(([query, text]) => missingFrom(series, query, text))).toEqual([])
  const wrong = 'sum by (topic) (mproxy_denied_total{action="conect"} + mproxy_denials)'
  expect(missingFrom(series, wrong, '{{client}}')).toHaveLength(4)
})

needs('promtool')('each alert fires when it should, and is listed in the docs', async () => {
  const tests = 'prometheus/alerts.test.yaml'
  expect(await run('promtool', ['test', 'rules', deployPath(tests)])).toMatchObject({ status: 0 })
  const checks = parse(deployed(tests)).tests.flatMap((one) => one.alert_rule_test)
  const fired = checks.filter((check) => check.exp_alerts.length > 0).map(({ alertname }) => alertname)
  const names = new Set(alerts.map(({ alert }) => alert))
  expect(new Set(fired)).toEqual(names)
  expect(new Set(captures(readFileSync(deployPath('../docs/reference/deploy.md'), 'utf8'), /`(Mproxy\w+)`/g))).toEqual(
    names,
  )
})

needs('promtool')('each panel’s query is valid PromQL', async () => {
  const rules = targets.map(({ expr }, index) => ({
    record: `panel:${index}`,
    expr: expr.replaceAll('$__rate_interval', '1m').replaceAll('$instance', '.*'),
  }))
  const cwd = folderWith({ 'panels.yaml': JSON.stringify({ groups: [{ name: 'panels', rules }] }) })
  expect(await run('promtool', ['check', 'rules', 'panels.yaml'], { cwd })).toMatchObject({ status: 0 })
})
