import { symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'vitest'
import { certificateAuthority } from '../../support/certificates.ts'
import { codeBlocks } from '../../support/docs.ts'
import { commandsIn } from '../../support/guide.ts'
import { startMosquitto } from '../../support/mosquitto.ts'
import { folderWith, needs, ROOT, run } from '../../support/programs.ts'
import { API_SERVER, startApiServer } from '../deploy/api-server.ts'
import { GATEWAY, renderChart, VARIANTS } from '../deploy/chart.ts'
import { render } from '../deploy/manifests.ts'
import { localPod, workloadsOf } from '../deploy/pod.ts'

/** The pod that a workload's controller would make. Only a pod is refused by Pod Security. */
function podOf({ spec: { template, volumeClaimTemplates = [] } }) {
  const claims = volumeClaimTemplates.map(({ metadata: { name } }) => ({
    name,
    persistentVolumeClaim: { claimName: name },
  }))
  const spec = { ...template.spec, volumes: [...template.spec.volumes, ...claims] }
  return structuredClone({ apiVersion: 'v1', kind: 'Pod', metadata: { ...template.metadata, name: 'judged' }, spec })
}

needs(...API_SERVER, 'helm')(
  'the API server admits each variant and its pod, strictly and under restricted',
  async () => {
    const cluster = await startApiServer()
    const overlays = ['base', 'tls', 'cluster'].map((name) => [name, () => render(name)])
    for (const [name, renderVariant] of [...Object.entries(VARIANTS), ...overlays]) {
      const manifests = await renderVariant()
      await cluster.namespace(name)
      const applied = await cluster.apply([...manifests, ...workloadsOf(manifests).map(podOf)], name)
      expect.soft(applied, name).toMatchObject({ status: 0, stderr: '', stdout: expect.stringContaining('pod/judged') })
    }

    const pod = podOf(workloadsOf(await renderChart())[0])
    pod.spec.containers[0].securityContext.allowPrivilegeEscalation = true
    expect((await cluster.apply([pod])).stderr).toContain('violates PodSecurity "restricted')
    pod.spec.containers[0].livenessProbe.periodSecond = 1
    expect((await cluster.apply([pod])).stderr).toContain('periodSecond')
  },
)

needs(
  ...API_SERVER,
  'helm',
  'kube-controller-manager',
)('a rolling update waits minReadySeconds between pods', async () => {
  const cluster = await startApiServer()
  cluster.startStatefulSetController()
  const eventually = (value) => expect.poll(value, { timeout: 90_000, interval: 200 })

  /** Does the kubelet's part in an update of two pods, which replaces pod 1 and then pod 0. */
  async function expectUpdateToWait(namespace, manifests) {
    const [set] = workloadsOf(manifests)
    expect(set.spec.minReadySeconds).toBeGreaterThan(0)
    // The controller of 1.34 waits under Parallel too, but that of 1.32 does not.
    expect(set.spec.podManagementPolicy).toBe('OrderedReady')
    // The test moves the time since which a pod is ready, and does not wait for it.
    Object.assign(set.spec, { replicas: 2, minReadySeconds: 3600 })
    await cluster.namespace(namespace)
    expect(await cluster.apply(manifests, namespace)).toMatchObject({ status: 0 })
    const uidOf = async (name) =>
      (await cluster.get('pods', namespace)).find(({ metadata }) => metadata.name === name)?.metadata.uid
    function markReady(name, since) {
      const conditions = [{ type: 'Ready', status: 'True', lastTransitionTime: since.toISOString() }]
      const patch = JSON.stringify({ status: { phase: 'Running', conditions } })
      return cluster.kubectl(['patch', 'pod', name, '-n', namespace, '--subresource=status', '-p', patch])
    }
    const old = {}
    for (const name of ['mproxy-0', 'mproxy-1']) {
      await eventually(() => uidOf(name)).toBeDefined()
      old[name] = await uidOf(name)
      await markReady(name, new Date(0))
    }
    const isReplaced = async (name) => ![undefined, old[name]].includes(await uidOf(name))
    await cluster.kubectl(['rollout', 'restart', 'statefulset', 'mproxy', '-n', namespace])
    await eventually(() => isReplaced('mproxy-1')).toBe(true)
    await markReady('mproxy-1', new Date())
    // The controller writes the status after it has acted on what it saw.
    async function hasActed() {
      const [{ status }] = await cluster.get('statefulsets', namespace)
      return status.updatedReplicas === 2 || (status.updatedReplicas === 1 && status.readyReplicas === 2)
    }
    await eventually(hasActed).toBe(true)
    expect(await uidOf('mproxy-0'), namespace).toBe(old['mproxy-0'])
    await markReady('mproxy-1', new Date(0))
    await eventually(() => isReplaced('mproxy-0')).toBe(true)
  }

  await expectUpdateToWait('overlay', structuredClone(await render('cluster')))
  await expectUpdateToWait('chart', await renderChart({ ...GATEWAY, persistence: { enabled: true } }))
})

const MOSQUITTO = ['mosquitto', 'mosquitto_pub', 'mosquitto_sub']

needs(
  ...API_SERVER,
  ...MOSQUITTO,
  'helm',
)('the commands in docs/guides/helm.md do what it says', async () => {
  const cluster = await startApiServer()
  const broker = await startMosquitto()
  const { cert, key } = certificateAuthority().issue('mqtt.example.com')
  const cwd = folderWith({ 'tls.crt': cert, 'tls.key': key })
  for (const name of ['deploy', 'hooks']) symlinkSync(join(ROOT, name), join(cwd, name))
  const mproxy = `mproxy() { '${process.execPath}' '${join(ROOT, 'dist/cmd/mproxy.js')}' "$@"; }`
  const type = (command) => run('sh', ['-ec', `${mproxy}\n${command}`], { cwd, env: cluster.env })

  let pod: Awaited<ReturnType<typeof localPod>>
  let template: string
  const tokens = new Set()
  const outcomes = []
  /** Does for the release what the cluster would: a new template gives a new pod, and otherwise the volumes change. */
  async function follow() {
    const manifests = await cluster.get('deployments,statefulsets,services,configmaps,secrets')
    tokens.add(manifests.find(({ data }) => data?.['admin-token']).data['admin-token'])
    const next = JSON.stringify(workloadsOf(manifests)[0].spec.template)
    if (next === template) {
      const reloads = () => pod.running.mproxy.stdout.split('"reloaded"').length
      const before = reloads()
      pod.mount(manifests)
      await expect.poll(reloads).toBeGreaterThan(before)
      return outcomes.push('reloaded')
    }
    await pod?.stop()
    pod = await localPod(manifests, {}, (text) => text.replace('mosquitto.default:1883', `127.0.0.1:${broker.port}`))
    await pod.start()
    template = next
    return outcomes.push('new pod')
  }

  for (const { language, info, code } of codeBlocks('docs/guides/helm.md')) {
    if (/^[\w-]+\.yaml$/.test(info)) writeFileSync(join(cwd, info), code)
    if (language === 'sh' && !/^docker|port-forward/.test(code)) {
      const { status, stderr } = await type(code)
      expect(status, `${code}${stderr}`).toBe(0)
      expect(stderr).not.toMatch(/warn/i)
      if (code.includes('helm upgrade')) await follow()
    }
    if (language !== 'console') continue
    for (const { command, output } of commandsIn(code)) {
      const { stdout, stderr } = await type(command.replace('1883', () => pod.servicePort('mqtt')))
      expect(stdout + stderr, command).toBe(output)
    }
  }
  // The install, the policy, the hook, TLS, and the settings for production.
  expect(outcomes).toEqual(['new pod', 'reloaded', 'new pod', 'new pod', 'new pod'])
  expect(tokens.size).toBe(1)
})
