// Renders and validates deploy/kubernetes, with no cluster.
import { once } from 'node:events'
import { cpSync, readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { StatefulSet } from 'kubernetes-models/apps/v1/StatefulSet'
import { PodDisruptionBudget } from 'kubernetes-models/policy/v1/PodDisruptionBudget'
import { ConfigMap } from 'kubernetes-models/v1/ConfigMap'
import { Service } from 'kubernetes-models/v1/Service'
import { expect, onTestFinished } from 'vitest'
import { parse, parseAllDocuments, stringify } from 'yaml'
import { folderWith, run } from '../../support/programs.ts'
import { deployPath } from './files.ts'

/** Some builds of kubectl ask the current cluster for its version before any command. This one is the test's own. */
export async function offlineEnvironment() {
  const server = createServer((_, response) => response.writeHead(404).end())
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => server.close())
  const config = {
    clusters: [{ name: 'none', cluster: { server: `http://127.0.0.1:${server.address().port}` } }],
    contexts: [{ name: 'none', context: { cluster: 'none' } }],
    'current-context': 'none',
  }
  const home = folderWith({ config: stringify(config) })
  return { PATH: process.env.PATH, HOME: home, KUBECONFIG: join(home, 'config') }
}

/** kubectl before 1.21, which Debian 12 packs, has other names for two keys. Later ones warn of those names. */
function useOldKeys(file) {
  const { resources, patches = [], ...rest } = parse(readFileSync(file, 'utf8'))
  const isFile = (name) => name.endsWith('.yaml')
  const old = {
    resources: resources.filter(isFile),
    bases: resources.filter((name) => !isFile(name)),
    patchesStrategicMerge: patches.map(({ path }) => path),
  }
  writeFileSync(file, stringify({ ...rest, ...old }))
}

const MODELS = Object.fromEntries(
  [ConfigMap, PodDisruptionBudget, Service, StatefulSet].map((Model) => [`${Model.apiVersion} ${Model.kind}`, Model]),
)
const rendered = {}

export async function render(name) {
  if (rendered[name]) return rendered[name]
  const env = await offlineEnvironment()
  const folder = folderWith()
  cpSync(deployPath('kubernetes'), folder, { recursive: true })
  const { clientVersion } = JSON.parse((await run('kubectl', ['version', '--client', '-o', 'json'], { env })).stdout)
  if (Number.parseInt(clientVersion.minor, 10) < 21) useOldKeys(join(folder, name, 'kustomization.yaml'))
  const { status, stdout, stderr } = await run('kubectl', ['kustomize', join(folder, name)], { env })
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' })
  rendered[name] = manifestsIn(stdout)
  return rendered[name]
}

/** The old kubectl leaves `{}` where a patch deleted a manifest, and Helm may leave an empty document. */
export const manifestsIn = (text) =>
  parseAllDocuments(text)
    .map((document) => document.toJS())
    .filter((manifest) => manifest?.kind)

/**
 * Throws where a manifest does not fit its Kubernetes schema, and returns its unknown keys. The schemas let those pass,
 * but they read each key that they know.
 */
export function validate(manifest) {
  const Model = MODELS[`${manifest.apiVersion} ${manifest.kind}`]
  const unread = new Set()
  function watch(value, path) {
    if (typeof value !== 'object' || value === null) return value
    const copy = Array.isArray(value) ? [] : {}
    for (const [key, inner] of Object.entries(value)) {
      unread.add(`${path}.${key}`)
      copy[key] = watch(inner, `${path}.${key}`)
    }
    return new Proxy(copy, {
      get(target, key) {
        unread.delete(`${path}.${String(key)}`)
        return target[key]
      },
    })
  }
  Model.prototype.validate.call(watch(manifest, manifest.kind))
  return [...unread]
}
