import { expect } from 'vitest'
import { parse, stringify } from 'yaml'
import { certificateAuthority } from '../../support/certificates.ts'
import { connectDevice } from '../../support/endpoint.ts'
import { folderWith, freePort, needs, portOpens, start } from '../../support/programs.ts'
import { renderChart } from '../deploy/chart.ts'
import { deployed } from '../deploy/files.ts'
import { PASSWORD, passwordFile } from '../deploy/local.ts'
import { find, localPod } from '../deploy/pod.ts'

const dashboard = JSON.parse(deployed('grafana/dashboard.json'))
const SENSOR = { id: 'sensor', username: 'sensor', password: PASSWORD }

/** Uses each feature whose series appear only with it. */
const VALUES = {
  serviceMonitor: { enabled: true },
  alerts: { enabled: true },
  tls: { existingSecret: 'tls' },
  listeners: { mqtt: { enabled: true } },
  files: {
    'faulty.js': `export const authPublish = async (_, { topic }) => { if (topic.endsWith('fault')) throw new Error('fault') }`,
  },
  config: {
    hooks: [{ module: './faulty.js', onFault: 'refuse' }],
    tenants: { from: '${username}' },
    acl: { mode: 'shadow' },
    audit: { file: '/var/lib/mproxy/audit.jsonl' },
    record: { directory: '/var/lib/mproxy/traffic' },
  },
}

/** The scrape job that the Prometheus Operator makes of the ServiceMonitor. */
function jobOf(manifests, pod) {
  const { selector, jobLabel, endpoints } = find(manifests, 'ServiceMonitor').spec
  const isSelected = ({ labels }) => Object.entries(selector.matchLabels).every(([key, value]) => labels[key] === value)
  const services = manifests.filter(({ kind, metadata }) => kind === 'Service' && isSelected(metadata))
  expect(services).toHaveLength(1)
  const { name, namespace, labels } = services[0].metadata
  const [{ port, path }] = endpoints
  return {
    job_name: labels[jobLabel],
    metrics_path: path,
    static_configs: [{ targets: [`127.0.0.1:${pod.servicePort(port)}`], labels: { namespace, service: name } }],
  }
}

needs(
  'helm',
  'prometheus',
  'mosquitto',
  'mosquitto_sub',
  'openssl',
)('Prometheus scrapes the chart’s pod, has data for each panel and alert, and fires what it should', async () => {
  const { cert, key } = certificateAuthority().issue('server', { days: 1 })
  const manifests = await renderChart({ ...VALUES, passwd: await passwordFile() })
  const pod = await localPod(manifests, { tls: { 'tls.crt': cert, 'tls.key': key } })
  await pod.start()

  const elsewhere = await renderChart({ ...VALUES, fullnameOverride: 'other' })
  const rules = {
    'plain.yaml': deployed('prometheus/alerts.yaml'),
    'chart.yaml': stringify(find(manifests, 'PrometheusRule').spec),
    'other.yaml': stringify(find(elsewhere, 'PrometheusRule', 'other').spec),
  }
  const config = {
    global: { scrape_interval: '1s', evaluation_interval: '1s' },
    rule_files: Object.keys(rules),
    scrape_configs: [jobOf(manifests, pod)],
  }
  const port = await freePort()
  const cwd = folderWith({ ...rules, 'prometheus.yaml': stringify(config) })
  const flags = ['--config.file=prometheus.yaml', '--storage.tsdb.path=data', `--web.listen-address=127.0.0.1:${port}`]
  start('prometheus', flags, { cwd })
  await portOpens(port)
  async function ask(path, parameters = {}) {
    const response = await fetch(`http://127.0.0.1:${port}/api/v1/${path}?${new URLSearchParams(parameters)}`)
    const text = await response.text()
    if (!response.ok) throw new Error(`${JSON.stringify(parameters)}: ${text}`)
    return JSON.parse(text).data
  }
  const eventually = (value) => expect.poll(value, { timeout: 60_000, interval: 500 })
  async function withoutData(queries) {
    const results = await Promise.all(queries.map((query) => ask('query', { query })))
    return queries.filter((_, index) => results[index].result.length === 0)
  }
  await eventually(() => withoutData(['mproxy_connections'])).toEqual([])

  const url = `mqtt://127.0.0.1:${pod.servicePort('mqtt')}`
  await connectDevice(url, { id: 'stranger' })
  const device = await connectDevice(url, SENSOR)
  await device.subscribe('#')
  await device.publish('state', 'on', { qos: 1 })
  await device.publish('fault', 'on')

  const panels = dashboard.panels
    .flatMap((panel) => panel.targets ?? [])
    .map(({ expr }) => expr.replaceAll('$__rate_interval', '1m').replaceAll('$instance', '.*'))
  expect(panels.length).toBeGreaterThan(10)
  await eventually(() => withoutData(panels)).toEqual([])
  const [, metric, label] = /label_values\((\w+), (\w+)\)/.exec(dashboard.templating.list.at(-1).query)
  expect(await ask(`label/${label}/values`, { 'match[]': metric })).toHaveLength(1)

  // An alert whose selector finds nothing could never fire.
  const selectors = parse(rules['chart.yaml'])
    .groups.flatMap((group) => group.rules)
    .flatMap(({ expr }) => expr.match(/\w+\{.*?\}/g))
  await eventually(() => withoutData(selectors)).toEqual([])

  async function active(file) {
    const all = (await ask('rules')).groups.filter((group) => group.file.endsWith(file)).flatMap((group) => group.rules)
    expect(all.filter(({ health }) => health !== 'ok')).toEqual([])
    // A busy machine can make a young process look saturated.
    return all.filter(({ state, name }) => state !== 'inactive' && name !== 'MproxySaturated').map(({ name }) => name)
  }
  for (const file of ['plain.yaml', 'chart.yaml']) {
    await eventually(() => active(file)).toEqual(['MproxyCertificateExpiring', 'MproxyHookFaults'])
  }
  expect(await active('other.yaml')).toEqual(['MproxyAbsent'])

  pod.running.mosquitto.child.kill('SIGKILL')
  await expect.poll(() => pod.passes('mproxy', 'readinessProbe')).toBe(false)
  await eventually(() => active('chart.yaml')).toContain('MproxyBrokerUnreachable')
  pod.running.mproxy.child.kill('SIGKILL')
  await eventually(() => active('chart.yaml')).toContain('MproxyDown')
})
