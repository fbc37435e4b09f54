// Renders the Helm chart and the kustomize component, in each shape, as their guides tell a reader to.
import { cpSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'vitest'
import { parse, stringify } from 'yaml'
import { codeBlocks } from '../../support/docs.ts'
import { folderWith, ROOT, run } from '../../support/programs.ts'
import { deployPath } from './files.ts'
import { manifestsIn, offlineEnvironment } from './manifests.ts'

export const CHART = deployPath('helm/mproxy')

/** Runs `helm template`, which asks no cluster. */
export function helmTemplate(values, chart = CHART, release = 'mproxy') {
  const home = folderWith({ 'values.yaml': stringify(values) })
  const args = ['template', release, chart, '--namespace', 'iot', '-f', join(home, 'values.yaml')]
  return run('helm', args, { env: { HOME: home } })
}

export async function renderChart(values = {}, ...rest) {
  const { status, stdout, stderr } = await helmTemplate(values, ...rest)
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' })
  return manifestsIn(stdout)
}

export const configOf = (manifests) => parse(manifests.find(({ data }) => data?.['mproxy.yaml']).data['mproxy.yaml'])

/** The blocks of a page whose fences name a file in this folder, by that file's path within it. */
const filesIn = (page, folder) =>
  Object.fromEntries(
    codeBlocks(page)
      .filter(({ info }) => info.startsWith(`${folder}/`))
      .map(({ info, code }) => [info.slice(folder.length + 1), code]),
  )

/** A broker that somebody already runs: on the usual port, under the usual names, and unaware of mproxy. */
function existingBroker(kind) {
  const labels = { app: 'broker' }
  const container = {
    name: 'mosquitto',
    image: 'eclipse-mosquitto:2.0',
    command: ['mosquitto', '-c', '/mosquitto/config/mosquitto.conf'],
    ports: [{ name: 'mqtt', containerPort: 1883 }],
    volumeMounts: [{ name: 'config', mountPath: '/mosquitto/config' }],
    securityContext: {
      runAsNonRoot: true,
      runAsUser: 1883,
      allowPrivilegeEscalation: false,
      capabilities: { drop: ['ALL'] },
      seccompProfile: { type: 'RuntimeDefault' },
    },
  }
  const spec = { containers: [container], volumes: [{ name: 'config', configMap: { name: 'broker' } }] }
  return {
    config: {
      apiVersion: 'v1',
      kind: 'ConfigMap',
      metadata: { name: 'broker' },
      data: { 'mosquitto.conf': 'listener 1883 0.0.0.0\nallow_anonymous true\n' },
    },
    workload: {
      apiVersion: 'apps/v1',
      kind,
      metadata: { name: 'broker' },
      spec: { selector: { matchLabels: labels }, template: { metadata: { labels }, spec } },
    },
  }
}

/** The guide's chart, which includes the named templates. */
export function renderParentChart(values = {}) {
  const chart = folderWith({
    ...filesIn('docs/guides/helm.md', 'broker'),
    'templates/config.yaml': stringify(existingBroker().config),
  })
  cpSync(CHART, join(chart, 'charts/mproxy'), { recursive: true })
  return renderChart({ mproxy: values }, chart, 'broker')
}

/** The guide's kustomization, around a broker of this kind. `others` are further manifests in it. */
export async function renderComponent(kind, { others = [], policy = (text) => text } = {}) {
  const manifests = [...Object.values(existingBroker(kind)), ...others]
  const own = {
    ...filesIn('docs/guides/sidecar.md', 'broker'),
    'broker.yaml': manifests.map((manifest) => stringify(manifest)).join('---\n'),
    'policy/mproxy.yaml': policy(readFileSync(join(CHART, 'shared/mproxy.yaml'), 'utf8')),
  }
  const folder = folderWith(Object.fromEntries(Object.entries(own).map(([name, text]) => [`broker/${name}`, text])))
  cpSync(join(ROOT, 'deploy'), join(folder, 'mproxy/deploy'), { recursive: true })
  const env = await offlineEnvironment()
  const { status, stdout, stderr } = await run('kubectl', ['kustomize', join(folder, 'broker')], { env })
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' })
  return manifestsIn(stdout)
}

export const GATEWAY = { mode: 'gateway', config: { broker: { url: 'mqtt://broker:1883' } } }

/** Turns on all that the chart has. */
export const EVERYTHING = {
  mode: 'gateway',
  replicas: 3,
  imagePullSecrets: [{ name: 'registry' }],
  config: {
    broker: { url: 'mqtt://broker:1883', username: 'mproxy', password: '${file:/run/secrets/mproxy/broker-password}' },
    hooks: ['./stamp.ts', './inline.ts'],
    audit: { file: '/var/lib/mproxy/audit.jsonl' },
    record: { directory: '/var/lib/mproxy/traffic', maxSize: '512MiB' },
    limits: { maxConnections: 2_000_000 },
    log: { level: '${env:LEVEL}' },
  },
  files: { 'inline.ts': "export default { authPublish: (_, { topic }) => !topic.endsWith('/{{ no }}') }\n" },
  existingConfigMaps: ['hooks'],
  existingSecret: 'own',
  extraSecrets: ['broker-login'],
  tls: { existingSecret: 'own-tls' },
  listeners: { mqtt: { enabled: true }, wss: { port: 443, settings: { origins: ['https://app.example.com'] } } },
  service: { type: 'LoadBalancer', annotations: { a: 'b' }, loadBalancerSourceRanges: ['10.0.0.0/8'] },
  persistence: { enabled: true, size: '5Gi', storageClass: 'fast' },
  podDisruptionBudget: { maxUnavailable: '34%' },
  networkPolicy: {
    enabled: true,
    devicesFrom: [{ ipBlock: { cidr: '10.0.0.0/8' } }],
    extraIngress: [{ ports: [{ port: 4222 }] }],
    egress: [{ ports: [{ port: 53, protocol: 'UDP' }, { port: 1883 }] }],
  },
  serviceMonitor: { enabled: true, labels: { release: 'prometheus' } },
  alerts: { enabled: true },
  resources: { limits: { memory: '1Gi' } },
  env: [{ name: 'LEVEL', value: 'info' }],
  extraVolumes: [{ name: 'more', emptyDir: {} }],
  extraVolumeMounts: [{ name: 'more', mountPath: '/var/log/mproxy' }],
  podLabels: { team: 'iot' },
  podAnnotations: { a: 'b' },
  podSpec: { nodeSelector: { pool: 'edge' } },
}

/** Each shape in which the chart and the component can deploy mproxy. */
export const VARIANTS = {
  'chart-defaults': (values) => renderChart(values),
  'chart-no-claims': (values) => renderChart({ ...values, persistence: { enabled: false } }),
  'chart-gateway': (values) => renderChart({ ...values, ...GATEWAY, replicas: 2, networkPolicy: { enabled: true } }),
  'chart-everything': () => renderChart(EVERYTHING),
  'chart-sidecar': (values) => renderParentChart(values),
  'component-deployment': () => renderComponent('Deployment'),
  'component-statefulset': () => renderComponent('StatefulSet'),
}
