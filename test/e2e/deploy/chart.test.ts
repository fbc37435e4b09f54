// What needs no running pod. `npm run test:deploy` has the rest.
import { describe, expect, test } from 'vitest'
import { parse } from 'yaml'
import { chartSchema } from '../../../scripts/chart-schema.ts'
import { RELOADABLE } from '../../../src/config/reloadable.ts'
import { needs } from '../../support/programs.ts'
import { configOf, GATEWAY, helmTemplate, renderChart } from './chart.ts'
import { deployed, SECONDS_AFTER_DRAIN } from './files.ts'
import { find, workloadsOf } from './pod.ts'

const inChart = (path) => deployed(`helm/mproxy/${path}`)

test('the chart’s generated files are current; `npm run schema` writes them', () => {
  expect(JSON.parse(inChart('values.schema.json'))).toEqual(chartSchema())
  expect(parse(inChart('files/reloadable.yaml')).keys).toEqual(RELOADABLE)
})

test('the base, which stands alone, has the policy and the Mosquitto config of the chart', () => {
  const { auth, acl, limits, admin, bans } = parse(inChart('shared/mproxy.yaml'))
  expect(parse(deployed('kubernetes/base/mproxy.yaml'))).toMatchObject({ auth, acl, limits, admin, bans })
  expect(deployed('kubernetes/base/mosquitto.conf')).toBe(inChart('files/mosquitto.conf'))
})

describe('the chart', () => {
  const test = needs('helm')
  const podOf = async (values) => workloadsOf(await renderChart(values))[0].spec.template

  test.for([
    [{ replica: 2 }, "'replica' not allowed"],
    [{ config: { acl: { rulez: [] } } }, "'rulez' not allowed"],
    [{ config: { admin: { url: 'http://0.0.0.0:1' } } }, "'url' not allowed"],
    [{ files: { 'mproxy.yaml': '' } }, 'mproxy.yaml'],
    [{ podSpec: { hostNetwork: true } }, 'hostNetwork'],
    [{ mode: 'gateway' }, 'needs config.broker.url'],
    [{ config: GATEWAY.config }, 'set mode to gateway'],
    [{ replicas: 2 }, 'a second Mosquitto'],
    [{ config: { auth: false } }, 'checks nobody'],
    [{ mosquitto: { extraConfig: 'max_keepalive 60\nlistener 1885' } }, 'get past mproxy'],
    [{ listeners: { mqtts: { enabled: true } } }, 'needs tls.existingSecret'],
    [{ listeners: { mqtt: { containerPort: 1884 } } }, 'the port of Mosquitto'],
    [{ listeners: { mqtt: { enabled: false }, ws: { enabled: false } } }, 'every listener is off'],
    [{ existingSecret: 'own', passwd: 'a:b' }, 'no effect'],
    [{ alerts: { enabled: true } }, 'needs serviceMonitor.enabled'],
    [{ serviceMonitor: { enabled: true }, alerts: { enabled: true, disabled: ['Down'] } }, 'no alert named Down'],
  ])('refuses %j', async ([values, message]) => {
    expect(await helmTemplate(values)).toMatchObject({ status: 1, stderr: expect.stringContaining(message) })
  })

  test('keeps its pods at a change of policy, and replaces them at a change that does not reload', async () => {
    const before = await podOf({ files: { 'hook.ts': 'a', acl: 'a' } })
    const policy = {
      auth: { anonymous: true },
      acl: { file: 'acl' },
      limits: { maxConnections: 5 },
      log: { level: 'warn' },
      admin: { tokens: [{ name: 'a', token: 'b' }] },
    }
    const files = { 'hook.ts': 'a', acl: 'b' }
    expect(await podOf({ files, config: policy, passwd: 'a:b' })).toEqual(before)
    for (const change of [
      { files: { 'hook.ts': 'b' } },
      { config: { tenants: { from: '${username}' } } },
      { config: { log: { format: 'pretty' } } },
      { config: { acl: false } },
      { mosquitto: { extraConfig: 'max_keepalive 60' } },
    ]) {
      expect((await podOf({ files, ...change })).metadata, JSON.stringify(change)).not.toEqual(before.metadata)
    }
  })

  test('leaves no default rule or login among the user’s, and merges the other sections', async () => {
    const config = { auth: { certificate: { username: 'CN' } }, acl: { file: 'acl' }, limits: { maxConnections: 5 } }
    const { auth, acl, limits } = configOf(await renderChart({ config }))
    expect({ auth, acl, limits }).toEqual({ ...config, limits: { maxConnections: 5, maxPacketSize: '1MiB' } })
  })

  test('closes the plain listeners once it has a certificate', async () => {
    const manifests = await renderChart({ tls: { existingSecret: 'own' } })
    expect(configOf(manifests).listeners.map(({ name }) => name)).toEqual(['mqtts', 'wss'])
    expect(find(manifests, 'Service').spec.ports.map(({ port }) => port)).toEqual([8883, 8443])
  })

  test('takes an empty list of peers to mean nobody', async () => {
    const manifests = await renderChart({ networkPolicy: { enabled: true, adminFrom: [] } })
    expect(find(manifests, 'NetworkPolicy').spec.ingress).toEqual([{ ports: [{ port: 11883 }, { port: 18080 }] }])
  })

  test('has a grace period that follows the drain', async () => {
    const { spec } = await podOf({ ...GATEWAY, config: { ...GATEWAY.config, shutdown: { drain: '1.5m' } } })
    const preStop = Number(spec.containers[0].lifecycle.preStop.exec.command[1])
    expect(spec.terminationGracePeriodSeconds).toBeGreaterThan(preStop + 90 + SECONDS_AFTER_DRAIN)
    expect(spec.terminationGracePeriodSeconds).toBeLessThan(180)
  })
})
