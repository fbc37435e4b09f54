// Does for a rendered pod what the kubelet would, with local processes for containers.
import { mkdirSync } from 'node:fs'
import { expect } from 'vitest'
import { run, runCommand, start } from '../../support/programs.ts'
import { entryPoint, instruction } from './dockerfile.ts'
import { project } from './files.ts'
import { asThisUser, localPlace, statusOf } from './local.ts'

const FIELDS = { "metadata.labels['apps.kubernetes.io/pod-index']": '1' }

export const find = (manifests, kind, name = 'mproxy') =>
  manifests.find((manifest) => manifest.kind === kind && manifest.metadata.name === name)

/** `secrets` has the files of each Secret. `edit` may change a ConfigMap's text before its ports are mapped. */
export async function localPod(manifests, secrets, edit = (text) => text) {
  const { ports, map } = await localPlace()
  const { template, volumeClaimTemplates } = find(manifests, 'StatefulSet').spec
  const { initContainers, containers, volumes } = template.spec
  const all = [...(initContainers ?? []), ...containers]
  const containerOf = (name) => all.find((container) => container.name === name)

  function filesOf({ configMap, secret }) {
    if (secret) return secrets[secret.secretName]
    const entries = Object.entries(find(manifests, 'ConfigMap', configMap.name).data)
    return Object.fromEntries(
      entries.map(([name, text]) => [name, name === 'mosquitto.conf' ? asThisUser(map(text)) : map(edit(text))]),
    )
  }
  const folders = {}
  const files = {}
  for (const { name, mountPath } of all.flatMap(({ volumeMounts }) => volumeMounts)) {
    folders[name] = map(mountPath)
    if (volumeClaimTemplates?.some(({ metadata }) => metadata.name === name))
      mkdirSync(folders[name], { recursive: true })
    else {
      files[name] = filesOf(volumes.find((volume) => volume.name === name))
      project(folders[name], files[name])
    }
  }

  const portOf = (name) => ports[containerOf('mproxy').ports.find((port) => port.name === name).containerPort]
  const envOf = (name) =>
    Object.fromEntries(
      (containerOf(name).env ?? []).map(({ name, valueFrom }) => [name, FIELDS[valueFrom.fieldRef.fieldPath]]),
    )
  const pod = {
    running: {},
    portOf,
    /** The local port to which a port of the Service leads. */
    servicePort: (name) => portOf(find(manifests, 'Service').spec.ports.find((port) => port.name === name).targetPort),
    /** Replaces each file of a volume by what `change` makes of its text and name. */
    update(volume, change) {
      files[volume] = Object.fromEntries(
        Object.entries(files[volume]).map(([name, text]) => [name, change(text, name)]),
      )
      project(folders[volume], files[volume])
    },
    async passes(name, probe) {
      const { exec, httpGet } = containerOf(name)[probe]
      if (httpGet) return (await statusOf(`http://127.0.0.1:${portOf(httpGet.port)}${httpGet.path}`)) === 200
      const [program, ...args] = exec.command.map(map)
      return (await run(program, args)).status === 0
    },
    /** As `kubectl exec … -- mproxy ARGS` does, in the image's working folder. */
    exec: (...args) => runCommand(args, { cwd: map(instruction('WORKDIR')), env: envOf('mproxy') }),
    launch(name) {
      const { command, args = [] } = containerOf(name)
      const [program, ...rest] = [...(command?.map(map) ?? entryPoint()), ...args.map(map)]
      pod.running[name] = start(program, rest, { env: envOf(name) })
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
