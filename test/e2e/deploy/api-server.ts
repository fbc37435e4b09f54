// A real Kubernetes API server on loopback. It validates and admits, but no kubelet starts its pods.
import { generateKeyPairSync, randomUUID } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'vitest'
import { stringify } from 'yaml'
import { certificateAuthority } from '../../support/certificates.ts'
import { folderWith, freePort, portOpens, run, start } from '../../support/programs.ts'

export const API_SERVER = ['etcd', 'kube-apiserver', 'kubectl', 'openssl']

const flags = (options) => Object.entries(options).map(([name, value]) => `--${name}=${value}`)

/** Lets the server take the Prometheus Operator's objects. It does not know their fields. */
const operatorKind = (kind) => ({
  apiVersion: 'apiextensions.k8s.io/v1',
  kind: 'CustomResourceDefinition',
  metadata: { name: `${kind.toLowerCase()}s.monitoring.coreos.com` },
  spec: {
    group: 'monitoring.coreos.com',
    scope: 'Namespaced',
    names: { kind, plural: `${kind.toLowerCase()}s` },
    versions: [
      {
        name: 'v1',
        served: true,
        storage: true,
        schema: { openAPIV3Schema: { type: 'object', 'x-kubernetes-preserve-unknown-fields': true } },
      },
    ],
  },
})

export async function startApiServer() {
  const [port, etcdPort, peerPort] = [await freePort(), await freePort(), await freePort()]
  const token = randomUUID()
  const ca = certificateAuthority()
  const home = folderWith({
    ...ca.issue('kube-apiserver'),
    ca: ca.cert,
    tokens: `${token},admin,admin,system:masters\n`,
    accounts: generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ type: 'pkcs8', format: 'pem' }),
  })
  const [etcd, peer, server] = [
    `http://127.0.0.1:${etcdPort}`,
    `http://127.0.0.1:${peerPort}`,
    `https://127.0.0.1:${port}`,
  ]
  const env = { PATH: process.env.PATH, HOME: home, KUBECONFIG: join(home, 'config') }
  writeFileSync(
    env.KUBECONFIG,
    stringify({
      apiVersion: 'v1',
      kind: 'Config',
      clusters: [{ name: 'test', cluster: { server, 'certificate-authority': join(home, 'ca') } }],
      users: [{ name: 'admin', user: { token } }],
      contexts: [{ name: 'test', context: { cluster: 'test', user: 'admin', namespace: 'iot' } }],
      'current-context': 'test',
    }),
    { mode: 0o600 },
  )
  const etcdFlags = {
    'data-dir': 'etcd',
    'listen-client-urls': etcd,
    'advertise-client-urls': etcd,
    'listen-peer-urls': peer,
    'initial-advertise-peer-urls': peer,
    'initial-cluster': `default=${peer}`,
    'unsafe-no-fsync': true,
  }
  start('etcd', flags(etcdFlags), { cwd: home, env })
  await portOpens(etcdPort)
  const serverFlags = {
    'etcd-servers': etcd,
    'bind-address': '127.0.0.1',
    'advertise-address': '127.0.0.1',
    'endpoint-reconciler-type': 'none',
    'secure-port': port,
    'tls-cert-file': 'cert',
    'tls-private-key-file': 'key',
    'token-auth-file': 'tokens',
    'authorization-mode': 'RBAC',
    'service-account-issuer': server,
    'service-account-key-file': 'accounts',
    'service-account-signing-key-file': 'accounts',
    'service-cluster-ip-range': '10.96.0.0/16',
    // No controller makes the default account that it would look for.
    'disable-admission-plugins': 'ServiceAccount',
  }
  const running = start('kube-apiserver', flags(serverFlags), { cwd: home, env })

  const attempt = (args, input) => run('kubectl', args, { env, input })
  async function kubectl(args, input) {
    const { status, stdout, stderr } = await attempt(args, input)
    expect(status, stderr).toBe(0)
    return stdout
  }
  const isReady = async () =>
    running.child.exitCode !== null || (await attempt(['get', '--raw', '/readyz'])).status === 0
  await expect.poll(isReady, { timeout: 120_000, interval: 500 }).toBe(true)
  expect(running.child.exitCode, running.stderr).toBeNull()

  const cluster = {
    env,
    kubectl,
    /** Applies with strict validation. A warning, such as Pod Security's about a workload, fails it too. */
    apply(manifests, namespace = 'iot') {
      const items = manifests.map((one) => ({ ...one, metadata: { ...one.metadata, namespace: undefined } }))
      const args = ['apply', '-n', namespace, '--server-side', '--validate=strict', '--warnings-as-errors', '-f', '-']
      return attempt(args, JSON.stringify({ apiVersion: 'v1', kind: 'List', items }))
    },
    get: async (kinds, namespace = 'iot') =>
      JSON.parse(await kubectl(['get', kinds, '-n', namespace, '-o', 'json'])).items,
    /** Makes a namespace that enforces the Pod Security level `restricted`. */
    async namespace(name) {
      const labels = {
        'pod-security.kubernetes.io/enforce': 'restricted',
        'pod-security.kubernetes.io/warn': 'restricted',
      }
      const created = await cluster.apply([{ apiVersion: 'v1', kind: 'Namespace', metadata: { name, labels } }])
      expect(created).toMatchObject({ status: 0 })
    },
    /** Starts the controller that makes and replaces a StatefulSet's pods. */
    startStatefulSetController() {
      const options = {
        kubeconfig: env.KUBECONFIG,
        controllers: 'statefulset',
        'leader-elect': false,
        'secure-port': 0,
      }
      start('kube-controller-manager', flags(options), { env })
    },
  }
  expect(await cluster.apply(['ServiceMonitor', 'PrometheusRule'].map(operatorKind))).toMatchObject({ status: 0 })
  await kubectl(['wait', '--for=condition=established', 'crd', '--all'])
  await cluster.namespace('iot')
  return cluster
}
