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
  const WAIT = 5
  const cluster = await startApiServer()
  cluster.startStatefulSetController()

  /** Does the kubelet's part. Resolves with the milliseconds between the two pods that an update replaces. */
  async function pauseOf(namespace, manifests) {
    const [set] = workloadsOf(manifests)
    expect(set.spec.minReadySeconds).toBeGreaterThan(0)
    Object.assign(set.spec, { replicas: 2, minReadySeconds: WAIT })
    await cluster.namespace(namespace)
    expect(await cluster.apply(manifests, namespace)).toMatchObject({ status: 0 })
    const created = new Map()
    async function readyUpTo(count, since) {
      async function markReady() {
        for (const { metadata } of await cluster.get('pods', namespace)) {
          if (created.has(metadata.uid)) continue
          const conditions = [{ type: 'Ready', status: 'True', lastTransitionTime: since().toISOString() }]
          const patch = JSON.stringify({ status: { phase: 'Running', conditions } })
          await cluster.kubectl(['patch', 'pod', metadata.name, '-n', namespace, '--subresource=status', '-p', patch])
          created.set(metadata.uid, Date.parse(metadata.creationTimestamp))
        }
        return created.size
      }
      await expect.poll(markReady, { timeout: 90_000, interval: 300 }).toBe(count)
    }
    await readyUpTo(2, () => new Date(0))
    await cluster.kubectl(['rollout', 'restart', 'statefulset', set.metadata.name, '-n', namespace])
    await readyUpTo(4, () => new Date())
    const [first, second] = [...created.values()].slice(2)
    return second - first
  }

  const pauses = await Promise.all([
    pauseOf('overlay', structuredClone(await render('cluster'))),
    pauseOf('chart', await renderChart({ ...GATEWAY, persistence: { enabled: true } })),
  ])
  expect(Math.min(...pauses)).toBeGreaterThanOrEqual(WAIT * 1000)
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
