import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { connectAsync } from 'mqtt'
import { describe, expect, onTestFinished } from 'vitest'
import { parse } from 'yaml'
import { certificateAuthority } from '../../support/certificates.ts'
import { codeBlocks } from '../../support/docs.ts'
import { connectDevice } from '../../support/endpoint.ts'
import * as frames from '../../support/frames.ts'
import { startNats } from '../../support/nats.ts'
import { needs, ROOT, run } from '../../support/programs.ts'
import { SECONDS_AFTER_DRAIN } from './files.ts'
import { PASSWORD, passwordFile, statusOf } from './local.ts'
import { render, validate } from './manifests.ts'
import { find, localPod } from './pod.ts'

const SENSOR = { id: 'sensor', username: 'sensor', password: PASSWORD }

/** With the keys that the docs tell the reader to give it. */
async function secret(more = {}) {
  const { code } = codeBlocks('docs/guides/sidecar.md').find(({ code }) =>
    code.includes('create secret generic mproxy'),
  )
  const contents = { passwd: await passwordFile(), 'admin-token': 'a-long-random-token\n' }
  const keys = [...code.matchAll(/--from-file=([\w-]+)/g)].map(([, key]) => key)
  return { ...Object.fromEntries(keys.map((key) => [key, contents[key]])), ...more }
}

describe.for(['base', 'tls', 'cluster'])('%s', (name) => {
  const test = needs('kubectl')

  test('fits the Kubernetes schemas, with no unknown key', async () => {
    for (const manifest of await render(name)) expect(validate(manifest)).toEqual([])
  })

  test('has no privilege, and a grace period that fits the drain', async () => {
    const manifests = await render(name)
    const { spec } = find(manifests, 'StatefulSet').spec.template
    expect(spec).toMatchObject({
      enableServiceLinks: false,
      automountServiceAccountToken: false,
      securityContext: { runAsNonRoot: true, seccompProfile: { type: 'RuntimeDefault' } },
    })
    for (const container of [...(spec.initContainers ?? []), ...spec.containers]) {
      expect(container).toMatchObject({
        resources: { requests: { cpu: expect.any(String) }, limits: { memory: expect.any(String) } },
        securityContext: {
          readOnlyRootFilesystem: true,
          allowPrivilegeEscalation: false,
          capabilities: { drop: ['ALL'] },
        },
      })
      expect(container.volumeMounts.filter(({ subPath, readOnly }) => subPath && readOnly)).toEqual([])
    }
    const { drain } = parse(find(manifests, 'ConfigMap').data['mproxy.yaml']).shutdown
    const preStop = Number(spec.containers[0].lifecycle?.preStop.exec.command[1] ?? 0)
    const needed = preStop + Number(/^(\d+)s$/.exec(drain)[1]) + SECONDS_AFTER_DRAIN
    expect(spec.terminationGracePeriodSeconds).toBeGreaterThan(needed)
  })

  needs('kubectl', 'openssl')('passes the docs’ check before a restart', async () => {
    const { code } = codeBlocks('docs/guides/sidecar.md').find(({ info }) => info === 'restart')
    const args = /exec mproxy-0 -- mproxy (.*?) &&/.exec(code)[1].split(' ')
    const { cert, key } = certificateAuthority().issue('server')
    const pod = await localPod(await render(name), {
      mproxy: await secret({ 'broker-password': 'of-the-broker' }),
      'mproxy-tls': { 'tls.crt': cert, 'tls.key': key },
    })
    expect(await pod.exec(...args)).toMatchObject({ status: 0 })
    if (name !== 'base') return
    pod.update('config', (text) => text.replace('limits:', 'limit:'))
    expect(await pod.exec(...args)).toMatchObject({ status: 2 })
  })

  test('has Services that lead to its listeners, and the admin server apart', async () => {
    const manifests = await render(name)
    const { metadata, spec } = find(manifests, 'StatefulSet').spec.template
    const { listeners, admin } = parse(find(manifests, 'ConfigMap').data['mproxy.yaml'])
    function reachedBy(service) {
      const { selector, ports } = find(manifests, 'Service', service).spec
      expect(metadata.labels).toMatchObject(selector)
      const targets = spec.containers[0].ports.filter(({ name }) => ports.some(({ targetPort }) => targetPort === name))
      expect(targets).toHaveLength(ports.length)
      return targets.map(({ containerPort }) => `0.0.0.0:${containerPort}`).sort()
    }
    expect(reachedBy('mproxy')).toEqual(listeners.map(({ url }) => new URL(url).host).sort())
    expect(reachedBy('mproxy-admin')).toEqual([new URL(admin.url).host])
  })
})

needs('kubectl')('the validation notices a misspelt key and a wrong type', async () => {
  const manifest = structuredClone(find(await render('base'), 'StatefulSet'))
  const [container] = manifest.spec.template.spec.containers
  container.livenessProbe.periodSecond = 1
  expect(validate(manifest)).toEqual(['StatefulSet.spec.template.spec.containers.0.livenessProbe.periodSecond'])
  container.livenessProbe.periodSeconds = 'often'
  expect(() => validate(manifest)).toThrow('periodSeconds')
})

needs('git').runIf(existsSync(join(ROOT, '.git')))('git ignores each secret that the docs make', async () => {
  const files = [...Object.keys(await secret()), 'broker-password', 'tls.key']
  const { stdout } = await run('git', ['check-ignore', ...files], { cwd: ROOT })
  expect(stdout.trim().split('\n')).toEqual(files)
})

describe('the pod, as local processes', () => {
  const test = needs('kubectl', 'mosquitto', 'mosquitto_sub', 'openssl')

  test('admits only its users, reloads its volumes in place, and keeps a session over a restart', async () => {
    const manifests = await render('base')
    expect(find(manifests, 'ConfigMap', 'mproxy-mosquitto').data['mosquitto.conf'].match(/^listener.*/gm)).toEqual([
      'listener 1884 127.0.0.1',
    ])
    expect(find(manifests, 'StatefulSet').spec.template.spec.initContainers).toMatchObject([
      { restartPolicy: 'Always' },
    ])
    const pod = await localPod(manifests, { mproxy: await secret() })
    await pod.start()
    const url = `mqtt://127.0.0.1:${pod.servicePort('mqtt')}`
    for (const stranger of [{}, { ...SENSOR, password: 'wrong' }, { ...SENSOR, id: 'backend' }]) {
      expect((await connectDevice(url, stranger)).connack.code).not.toBe(0)
    }
    expect(await statusOf(`http://127.0.0.1:${pod.portOf('admin')}/api/clients`)).toBe(401)

    const device = await connectDevice(url, { ...SENSOR, clean: false })
    expect(await device.subscribe(['devices/sensor/#', 'news/sensor/#'], { qos: 1 })).toEqual([1, 0x80])
    expect(await pod.exec('clients')).toMatchObject({ status: 0, stdout: expect.stringContaining('sensor') })
    pod.update('config', (text) => text.replace('topics: ["devices/', 'topics: ["news/#", "devices/'))
    await expect.poll(() => device.subscribe('news/sensor/#')).toEqual([0])
    await device.publish('devices/sensor/state', 'kept', { qos: 1 })
    device.send(frames.disconnect())

    expect(await pod.stop()).toEqual([0, 0])
    await pod.start()
    const back = await connectDevice(url, { ...SENSOR, clean: false })
    expect(await back.next('publish')).toMatchObject({ text: 'kept' })
    pod.update('secrets', (text) => text.replace('sensor:', 'another:'))
    await back.closed
  })

  test('is unready but alive while its broker is down', async () => {
    const pod = await localPod(await render('base'), { mproxy: await secret() })
    await pod.start()
    expect(await pod.passes('mosquitto', 'livenessProbe')).toBe(true)
    pod.running.mosquitto.child.kill('SIGKILL')
    await expect.poll(() => pod.passes('mproxy', 'readinessProbe')).toBe(false)
    expect(await pod.passes('mosquitto', 'livenessProbe')).toBe(false)
    expect(await pod.passes('mproxy', 'livenessProbe')).toBe(true)
    pod.launch('mosquitto')
    await expect.poll(() => pod.passes('mproxy', 'readinessProbe')).toBe(true)
  })

  test('does not start with an empty admin token', async () => {
    const pod = await localPod(await render('base'), { mproxy: await secret({ 'admin-token': '\n' }) })
    const running = pod.launch('mproxy')
    expect(await running.exited).toBe(2)
    expect(running.stderr).toContain('admin.token')
  })

  test('tls: serves mqtts and wss, and takes a renewed certificate without dropping a client', async () => {
    const ca = certificateAuthority()
    const filesOf = ({ cert, key }) => ({ 'tls.crt': cert, 'tls.key': key })
    const pod = await localPod(await render('tls'), {
      mproxy: await secret(),
      'mproxy-tls': filesOf(ca.issue('first')),
    })
    await pod.start()
    async function connect(scheme, suffix) {
      const options = { ...SENSOR, clientId: `sensor:${suffix}`, ca: ca.cert, reconnectPeriod: 0 }
      const client = await connectAsync(`${scheme}://127.0.0.1:${pod.servicePort(scheme)}/mqtt`, options, false)
      onTestFinished(() => client.endAsync(true))
      return client
    }
    const early = [await connect('mqtts', 1), await connect('wss', 2)]
    const renewed = filesOf(ca.issue('second'))
    pod.update('tls', (_, name) => renewed[name])
    await expect.poll(() => pod.running.mproxy.stdout).toContain('"reloaded"')
    expect((await connect('mqtts', 3)).stream.getPeerCertificate().subject.CN).toBe('second')
    for (const client of early) await client.publishAsync('devices/sensor/still', 'here', { qos: 1 })
  })
})

needs('kubectl', 'nats-server')('cluster: a pod has no broker of its own, and logs in to its node', async () => {
  const manifests = await render('cluster')
  expect(JSON.stringify(manifests)).not.toContain('mosquitto')
  expect(find(manifests, 'StatefulSet').spec.volumeClaimTemplates).toBeUndefined()
  const nats = await startNats(['authorization { user: mproxy, password: of-the-broker }'])
  // The pod's index is 1, which makes this host 127.0.0.1.
  const toLoopback = (text) => text.replace(/nats-(\S+)\.nats-headless:1883/, `127.0.0.$1:${nats.port}`)
  const pod = await localPod(manifests, { mproxy: await secret({ 'broker-password': 'of-the-broker' }) }, toLoopback)
  await pod.start()
  const device = await connectDevice(`mqtt://127.0.0.1:${pod.servicePort('mqtt')}`, SENSOR)
  expect(await device.subscribe(['devices/sensor/#', 'devices/sensor/*'])).toEqual([0, 0x80])
  await device.publish('devices/sensor/state', 'on')
  expect(await device.next('publish')).toMatchObject({ text: 'on' })
  expect(await pod.stop()).toEqual([0])
})
