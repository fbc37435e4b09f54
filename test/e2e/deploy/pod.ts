// Does for a rendered pod what the kubelet would, with local processes for containers.
import { mkdirSync } from 'node:fs'
import { delimiter } from 'node:path'
import { expect } from 'vitest'
import { run, runCommand, start } from '../../support/programs.ts'
import { entryPoint, instruction } from './dockerfile.ts'
import { project } from './files.ts'
import { asThisUser, localPlace, statusOf } from './local.ts'

const FIELDS = { "metadata.labels['apps.kubernetes.io/pod-index']": '1' }
/** Debian has Mosquitto in sbin. */
const PATH = [process.env.PATH, '/usr/sbin'].join(delimiter)

export const find = (manifests, kind, name = 'mproxy') =>
  manifests.find((manifest) => manifest.kind === kind && manifest.metadata.name === name)

export const workloadsOf = (manifests) => manifests.filter(({ kind }) => ['Deployment', 'StatefulSet'].includes(kind))

const mapValues = (object, change) =>
  Object.fromEntries(Object.entries(object).map(([name, value]) => [name, change(value, name)]))

/**
 * `secrets` has the files of each Secret that is not among the manifests. `edit` may change a ConfigMap's text before its
 * ports are mapped.
 */
export async function localPod(manifests, secrets = {}, edit = (text) => text) {
  const { ports, map } = await localPlace()
  const { template, volumeClaimTemplates } = workloadsOf(manifests)[0].spec
  const { initContainers, containers, volumes } = template.spec
  const all = [...(initContainers ?? []), ...containers]
  const containerOf = (name) => all.find((container) => container.name === name)

  function filesOf({ configMap, secret, projected }, source) {
    if (projected) return Object.assign({}, ...projected.sources.map((one) => filesOf(one, source)))
    if (secret) {
      const name = secret.secretName ?? secret.name
      return (
        secrets[name] ?? mapValues(find(source, 'Secret', name).data, (text) => Buffer.from(text, 'base64').toString())
      )
    }
    return mapValues(find(source, 'ConfigMap', configMap.name).data, (text, name) =>
      name === 'mosquitto.conf' ? asThisUser(map(text)) : map(edit(text)),
    )
  }
  const folders = {}
  const files = {}
  function mount(source) {
    for (const { name, mountPath } of all.flatMap(({ volumeMounts }) => volumeMounts)) {
      folders[name] = map(mountPath)
      const volume = volumes.find((one) => one.name === name)
      const isClaimed = volumeClaimTemplates?.some(({ metadata }) => metadata.name === name)
      if (isClaimed || volume.emptyDir) mkdirSync(folders[name], { recursive: true })
      else {
        files[name] = filesOf(volume, source)
        project(folders[name], files[name])
      }
    }
  }
  mount(manifests)

  const portOf = (name) => ports[containerOf('mproxy').ports.find((port) => port.name === name).containerPort]
  const envOf = (name) => ({
    PATH,
    ...Object.fromEntries(
      (containerOf(name).env ?? []).map(({ name, value, valueFrom }) => [
        name,
        value ?? FIELDS[valueFrom.fieldRef.fieldPath],
      ]),
    ),
  })
  const servicePorts = manifests.filter(({ kind }) => kind === 'Service').flatMap(({ spec }) => spec.ports)
  const pod = {
    running: {},
    portOf,
    /** Where a path of the pod is on this machine. */
    pathOf: map,
    /** The local port to which a port of a Service leads. */
    servicePort: (name) => portOf(servicePorts.find((port) => port.name === name).targetPort),
    /** Brings the volumes up to date with newer manifests. */
    mount,
    /** Replaces each file of a volume by what `change` makes of its text and name. */
    update(volume, change) {
      files[volume] = mapValues(files[volume], change)
      project(folders[volume], files[volume])
    },
    async passes(name, probe) {
      if (!containerOf(name)[probe]) return true
      const { exec, httpGet } = containerOf(name)[probe]
      if (httpGet) return (await statusOf(`http://127.0.0.1:${portOf(httpGet.port)}${httpGet.path}`)) === 200
      const [program, ...args] = exec.command.map(map)
      return (await run(program, args)).status === 0
    },
    /** As `kubectl exec … -- mproxy ARGS` does, in the image's working folder. */
    exec: (...args) => runCommand(args, { cwd: map(instruction('WORKDIR')), env: envOf('mproxy') }),
    launch(name) {
      const { command, args = [] } = containerOf(name)
      const words = [...(command?.map(map) ?? entryPoint()), ...args.map(map)]
      // The soft limit of open files with which containerd 2 starts a container.
      pod.running[name] = start('sh', ['-c', 'ulimit -S -n 1024; exec "$@"', 'sh', ...words], { env: envOf(name) })
      return pod.running[name]
    },
    async start() {
      for (const { name } of all) {
        const running = pod.launch(name)
        await expect.poll(() => running.child.exitCode !== null || pod.passes(name, 'startupProbe')).toBe(true)
        expect(running.child.exitCode, running.stderr).toBeNull()
      }
      await expect.poll(() => pod.passes('mproxy', 'readinessProbe')).toBe(true)
    },
    /** Resolves to the containers' exit statuses, in the order in which they stop. */
    async stop() {
      const statuses = []
      for (const { name } of all.toReversed()) {
        pod.running[name].child.kill('SIGTERM')
        statuses.push(await pod.running[name].exited)
      }
      return statuses
    },
  }
  return pod
}
