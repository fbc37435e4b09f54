import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { connectAsync } from 'mqtt'
import { expect, onTestFinished } from 'vitest'
import { certificateAuthority } from '../../support/certificates.ts'
import { connectDevice } from '../../support/endpoint.ts'
import { startMosquitto } from '../../support/mosquitto.ts'
import { needs, ROOT } from '../../support/programs.ts'
import { EVERYTHING, renderChart, renderComponent, VARIANTS } from '../deploy/chart.ts'
import { PASSWORD, passwordFile, statusOf } from '../deploy/local.ts'
import { render } from '../deploy/manifests.ts'
import { find, localPod, workloadsOf } from '../deploy/pod.ts'

const test = needs('helm', 'kubectl', 'mosquitto', 'mosquitto_sub', 'openssl')
const SENSOR = { id: 'sensor', username: 'sensor', password: PASSWORD }
const urlOf = (pod) => `mqtt://127.0.0.1:${pod.servicePort('mqtt')}`
const ownSecret = async () => ({ passwd: await passwordFile(), 'admin-token': 'a-long-random-token\n' })

/** For a gateway: leads the name `broker` to a Mosquitto. */
async function toBroker() {
  const { port } = await startMosquitto()
  return (text) => text.replace('//broker:1883', `//127.0.0.1:${port}`)
}

test.for(Object.keys(VARIANTS).filter((name) => name !== 'chart-everything'))(
  '%s: admits only its users, carries their messages, and keeps a ban over a restart',
  async (name) => {
    const manifests = await VARIANTS[name]({ passwd: await passwordFile() })
    // What Kubernetes adds where the pod leaves service links on, and a Service is named mproxy-mqtt.
    const container = workloadsOf(manifests)[0].spec.template.spec.containers.find((one) => one.name === 'mproxy')
    container.env = [{ name: 'MPROXY_MQTT_PORT', value: 'tcp://127.0.0.1:1' }]
    const secrets = name.startsWith('component') ? { mproxy: await ownSecret() } : {}
    const pod = await localPod(manifests, secrets, await toBroker())
    await pod.start()
    expect(await pod.passes('mproxy', 'livenessProbe')).toBe(true)
    for (const stranger of [{}, { ...SENSOR, password: 'wrong' }, { ...SENSOR, id: 'backend' }]) {
      expect((await connectDevice(urlOf(pod), stranger)).connack.code).not.toBe(0)
    }
    expect(await statusOf(`http://127.0.0.1:${pod.servicePort('admin')}/api/clients`)).toBe(401)
    const device = await connectDevice(urlOf(pod), SENSOR)
    expect(await device.subscribe(['devices/sensor/#', '#'])).toEqual([0, 0x80])
    await device.publish('devices/sensor/state', 'on')
    expect(await device.next('publish')).toMatchObject({ text: 'on' })

    expect(await pod.exec('ban', '--client-id', 'sensor')).toMatchObject({ status: 0 })
    await device.closed
    expect(new Set(await pod.stop())).toEqual(new Set([0]))
    await pod.start()
    expect((await connectDevice(urlOf(pod), SENSOR)).connack.code).not.toBe(0)
    expect((await connectDevice(urlOf(pod), { ...SENSOR, id: 'sensor:2' })).connack.code).toBe(0)
  },
)

test('with no values, the chart admits nobody; its first user gets in, and is put out when removed', async () => {
  const pod = await localPod(await renderChart())
  await pod.start()
  for (const login of [{}, SENSOR, { id: 'backend', username: 'backend', password: '' }]) {
    expect((await connectDevice(urlOf(pod), login)).connack.code).not.toBe(0)
  }
  pod.mount(await renderChart({ passwd: await passwordFile() }))
  await expect.poll(() => pod.running.mproxy.stdout).toContain('"reloaded"')
  const device = await connectDevice(urlOf(pod), SENSOR)
  expect(device.connack.code).toBe(0)
  pod.mount(await renderChart())
  await device.closed
})

test('with everything on: TLS, tokens and hooks come from their volumes, and files go to the claim', async () => {
  const ca = certificateAuthority()
  const { cert, key } = ca.issue('server')
  const data = { 'stamp.ts': readFileSync(join(ROOT, 'hooks/stamp.ts'), 'utf8') }
  const manifests = [...(await renderChart(EVERYTHING)), { kind: 'ConfigMap', metadata: { name: 'hooks' }, data }]
  expect(find(manifests, 'Secret')).toBeUndefined()
  const secrets = {
    own: await ownSecret(),
    'broker-login': { 'broker-password': 'of-the-broker' },
    'own-tls': { 'tls.crt': cert, 'tls.key': key },
  }
  const pod = await localPod(manifests, secrets, await toBroker())
  await pod.start()
  for (const scheme of ['mqtts', 'wss']) {
    const options = { ...SENSOR, clientId: `sensor:${scheme}`, ca: ca.cert, reconnectPeriod: 0, protocolVersion: 5 }
    const client = await connectAsync(`${scheme}://127.0.0.1:${pod.servicePort(scheme)}/mqtt`, options, false)
    onTestFinished(() => client.endAsync(true))
    await client.subscribeAsync('devices/sensor/#')
    const delivered = new Promise((resolve) => client.once('message', (_topic, _payload, packet) => resolve(packet)))
    await expect(client.publishAsync('devices/sensor/{{ no }}', '', { qos: 1 })).rejects.toThrow('Not authorized')
    await client.publishAsync('devices/sensor/state', 'on', { qos: 1 })
    expect((await delivered).properties.userProperties.sender).toBe('sensor')
    await client.endAsync()
  }
  const headers = { authorization: 'Bearer a-long-random-token' }
  expect(await statusOf(`http://127.0.0.1:${pod.servicePort('admin')}/api/clients`, { headers })).toBe(200)
  expect(await pod.stop()).toEqual([0])
  expect(readFileSync(pod.pathOf('/var/lib/mproxy/audit.jsonl'), 'utf8')).toContain('sensor:wss')
  expect(readdirSync(pod.pathOf('/var/lib/mproxy/traffic'))).not.toEqual([])
})

test('the component leaves the broker, and a workload that opts out, as they are; a new policy only reloads', async () => {
  const labels = { 'mproxy/sidecar': 'false' }
  const template = { spec: { containers: [{ name: 'web', image: 'web' }] } }
  const web = { apiVersion: 'apps/v1', kind: 'Deployment', metadata: { name: 'web', labels }, spec: { template } }
  const before = await renderComponent('Deployment', { others: [web] })
  expect(find(before, 'Deployment', 'web')).toEqual(web)
  const { spec } = find(before, 'Deployment', 'broker')
  expect(spec.selector).toEqual({ matchLabels: { app: 'broker' } })
  expect(spec.template.metadata.labels).toMatchObject(find(before, 'Service').spec.selector)
  expect(spec.template.spec.containers.map(({ image }) => image).sort()).toEqual([
    'eclipse-mosquitto:2.0',
    'registry.example.com/mproxy:0.1.0',
  ])

  const policy = (text) => text.replace('topics: ["devices/', 'topics: ["news", "devices/')
  const after = await renderComponent('Deployment', { others: [web], policy })
  expect(workloadsOf(after)).toEqual(workloadsOf(before))
  const pod = await localPod(before, { mproxy: await ownSecret() })
  await pod.start()
  const device = await connectDevice(urlOf(pod), SENSOR)
  expect(await device.subscribe('news')).toEqual([0x80])
  pod.mount(after)
  await expect.poll(() => device.subscribe('news')).toEqual([0])
})

test.for([
  ['the base', () => render('base')],
  ['the chart', () => renderChart()],
])('%s takes more devices than the soft limit of 1,024 open files', async ([, renderPod]) => {
  const anonymous = (text) => text.replace(/^auth:\n( .*\n)*/m, 'auth: { anonymous: true }\n')
  const pod = await localPod(await renderPod(), { mproxy: await ownSecret() }, anonymous)
  await pod.start()
  for (let batch = 0; batch < 12; batch++) {
    const ids = Array.from({ length: 100 }, (_, index) => `device-${batch}-${index}`)
    const devices = await Promise.all(ids.map((id) => connectDevice(urlOf(pod), { id })))
    expect(devices.filter(({ connack }) => connack.code !== 0)).toHaveLength(0)
  }
  expect(await pod.passes('mosquitto', 'livenessProbe')).toBe(true)
})
