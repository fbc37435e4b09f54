import { editorSchema } from './editor-schema.ts'

type Schema = Record<string, unknown>

const text = { type: 'string' }
const name = { type: 'string', minLength: 1 }
const flag = { type: 'boolean' }
const flagOrAuto = { enum: [true, false, 'auto'] }
const count = { type: 'integer', minimum: 0 }
const port = (minimum: number) => ({ type: 'integer', minimum, maximum: 65535 })
const quantity = { type: 'string', pattern: '^\\d+(\\.\\d+)?([KMGT]i|[kMGT])$' }
const listOf = (items: Schema) => ({ type: 'array', items })
const texts = { type: 'object', additionalProperties: text }
/** A piece of a Kubernetes object, which the API server validates. */
const piece = { type: 'object' }
const anywhereOrList = { anyOf: [{ const: 'anywhere' }, listOf(piece)] }

/** values.yaml has a default for each key, so one can only be missing because it was set to null. */
const section = (properties: Schema, optional: Schema = {}) => ({
  type: 'object',
  additionalProperties: false,
  required: Object.keys(properties),
  properties: { ...properties, ...optional },
})

/** For a section that is merged into the chart's own: no key is required, and those that the chart sets are refused. */
function partial({ required: _, properties, ...rest }: Schema, ...fixed: string[]) {
  const open = Object.entries(properties as Schema).filter(([key]) => !fixed.includes(key))
  return { ...rest, properties: Object.fromEntries(open) }
}

/** The JSON Schema of the chart's values. It has mproxy's own, so a misspelt key fails before it reaches a pod. */
export function chartSchema(): Schema {
  // Without the prose, since Helm stores the schema with each revision of a release.
  const isProse = (key: string, value: unknown) => key === 'description' && typeof value === 'string'
  const { $schema, definitions, properties } = JSON.parse(
    JSON.stringify(editorSchema(), (key, value) => (isProse(key, value) ? undefined : value)),
  )
  const { listeners, ...sections } = properties
  const settings = partial(listeners.items, 'url')
  settings.properties.tls = partial(listeners.items.properties.tls)
  const listener = { $ref: '#/definitions/listener' }
  const policy = (schema: Schema) => ({ if: { const: false }, else: schema })

  const config = {
    ...sections,
    broker: partial(sections.broker),
    admin: partial(sections.admin, 'url'),
    auth: policy(sections.auth),
    acl: policy(sections.acl),
    // The grace period is computed from it, so it cannot come from a variable.
    shutdown: {
      ...sections.shutdown,
      properties: { ...sections.shutdown.properties, drain: sections.shutdown.properties.drain.anyOf[0] },
    },
  }
  const values = {
    mode: { enum: ['mosquitto', 'gateway', 'sidecar'] },
    image: section({ repository: name, tag: text, pullPolicy: { enum: ['Always', 'IfNotPresent', 'Never'] } }),
    imagePullSecrets: listOf(section({ name })),
    config: section({}, config),
    files: { ...texts, propertyNames: { pattern: '^[\\w.-]+$', not: { const: 'mproxy.yaml' } } },
    existingConfigMaps: listOf(name),
    passwd: text,
    existingSecret: text,
    extraSecrets: listOf(name),
    tls: section({ existingSecret: text }),
    listeners: section({ mqtt: listener, ws: listener, mqtts: listener, wss: listener }),
    service: section({
      type: { enum: ['ClusterIP', 'NodePort', 'LoadBalancer'] },
      annotations: texts,
      externalTrafficPolicy: { enum: ['Local', 'Cluster'] },
      loadBalancerSourceRanges: listOf(name),
    }),
    persistence: section({ enabled: flagOrAuto, size: quantity, storageClass: text }),
    replicas: count,
    minReadySeconds: count,
    podDisruptionBudget: section({
      enabled: flag,
      maxUnavailable: { anyOf: [count, { type: 'string', pattern: '^\\d+%$' }] },
    }),
    mosquitto: section({ image: name, extraConfig: text, resources: piece, storageSize: quantity }),
    networkPolicy: section({
      enabled: flag,
      devicesFrom: anywhereOrList,
      adminFrom: anywhereOrList,
      extraIngress: listOf(piece),
      egress: anywhereOrList,
    }),
    serviceMonitor: section({ enabled: flag, labels: texts, endpoint: piece }),
    alerts: section({ enabled: flag, labels: texts, disabled: listOf(name) }),
    resources: piece,
    securityContext: piece,
    env: listOf(piece),
    extraVolumes: listOf(piece),
    extraVolumeMounts: listOf(piece),
    podLabels: texts,
    podAnnotations: texts,
    // The lists would replace the chart's own, and on the host's network, Mosquitto's loopback would be the machine's.
    podSpec: { ...piece, propertyNames: { not: { enum: ['containers', 'initContainers', 'volumes', 'hostNetwork'] } } },
    fullnameOverride: text,
  }
  return {
    $schema,
    $comment: 'Written by `npm run schema`. values.yaml explains each key.',
    // Helm hands `global` to each subchart, and `enabled` is for the condition of a chart that depends on this one.
    ...section(values, { global: piece, enabled: flag }),
    definitions: {
      ...definitions,
      listener: section({ enabled: flagOrAuto, port: port(1), containerPort: port(1024), settings }),
    },
  }
}
