// What each kind of service is sent about a request, and how its answer reads.
import { z } from 'zod'
import type { Peer } from '../../../chain/client.ts'
import type { LoadedConfig } from '../../../config/loaded.ts'
import type { AclHttpConfig } from '../../../config/schema/acl-http.ts'
import { printable } from '../../../runtime/text/printable.ts'
import type { QoS } from '../../../wire/protocol.ts'
import type { Reply, Request } from '../../auth/fetch-bounded.ts'
import {
  BadAnswerError,
  clip,
  parseAnswer,
  parseJson,
  readEmqx,
  readGoAuth,
  type Verdict,
} from '../../auth/http-replies.ts'
import { type Reader, RequestTemplate, UnsendableError } from '../../auth/http-request.ts'
import { ATTRIBUTE_PREFIX, textOf, type Variable, variable } from '../../template.ts'
import type { AclAction, Subject } from '../access-list.ts'

export type ServiceSubject = Subject & Pick<Peer, 'listener' | 'certificate'>

export interface ServiceQuestion {
  readonly client: ServiceSubject
  readonly action: AclAction
  /** As the device sees it. For a shared subscription, the filter inside. */
  readonly topic: string
  readonly qos: QoS
  readonly retain: boolean
  readonly share?: string | undefined
}

export interface Dialect {
  /** The attributes that the service is told. */
  readonly attributes: readonly Variable[] | 'all'
  /** Whether it is told these. Requests that differ only in what it is not told share an answer. */
  readonly tells: { readonly qos: boolean; readonly retain: boolean; readonly share: boolean }
  /** Throws an UnsendableError. */
  request(question: ServiceQuestion): Request
  /** `reason` is for the device. Throws a BadAnswerError. */
  read(reply: Reply): Verdict & { reason?: string | undefined }
}

const ACC = { receive: 1, publish: 2, subscribe: 4 }
const EMQX_PREFIX = 'client_attrs.'

const listenerOf = ({ listenerName, listener }: ServiceSubject): string => listenerName ?? listener

const VARIABLES = new Map<string, Reader<ServiceQuestion>>([
  ['username', ({ client }) => client.username],
  ['clientId', ({ client }) => client.id],
  ['tenant', ({ client }) => client.tenant],
  ['peerhost', ({ client }) => client.address],
  ['listener', ({ client }) => listenerOf(client)],
  ['cert_common_name', ({ client }) => textOf(client.certificate?.subject.CN)],
  ['action', ({ action }) => action],
  ['topic', ({ topic }) => topic],
  ['qos', ({ qos }) => `${qos}`],
  ['retain', ({ retain }) => `${retain}`],
  ['access', ({ action }) => (action === 'publish' ? '2' : '1')],
  ['acc', ({ action }) => `${ACC[action]}`],
])

const CLIENT_FIELDS = { username: '${username}', clientid: '${clientId}', topic: '${topic}' }
const EMQX_BODY = { ...CLIENT_FIELDS, action: '${action}', qos: '${qos}', retain: '${retain}', peerhost: '${peerhost}' }
const GO_AUTH_BODY = { ...CLIENT_FIELDS, acc: '${acc}' }

function attributeOf(name: string): Variable | undefined {
  const prefix = [EMQX_PREFIX, ATTRIBUTE_PREFIX].find((each) => name.startsWith(each) && name !== each)
  return prefix === undefined ? undefined : variable(ATTRIBUTE_PREFIX + name.slice(prefix.length))
}

function templateOf(
  config: AclHttpConfig,
  loaded: LoadedConfig,
  defaultBody: (used: ReadonlySet<string>) => object | undefined,
) {
  return new RequestTemplate<ServiceQuestion>(config, loaded, {
    key: ['acl', 'http'],
    variables: VARIABLES,
    // go-auth's `acc` is the one field that is not a string.
    numbers: ['acc'],
    defaultBody,
    otherVariable(name) {
      const found = attributeOf(name)
      return found && (({ client }) => textOf(found.read(client)))
    },
  })
}

const opaAnswer = z.object({
  result: z
    .union([z.boolean(), z.object({ allow: z.boolean().optional(), reason: z.unknown().optional() })], {
      error: 'expected a boolean, or an object whose allow is one',
    })
    .optional(),
})

/** A status other than 200 is about the request, such as a wrong token, and never a decision. */
function readOpa({ status, body }: Reply): ReturnType<Dialect['read']> {
  if (status !== 200) throw new BadAnswerError(`the service answered ${status}`)
  const { result } = parseAnswer(opaAnswer, parseJson(body))
  if (result === undefined) return { allowed: false, detail: 'the policy is undefined: OPA answered with no result' }
  const { allow = false, reason: given } = typeof result === 'boolean' ? { allow: result, reason: undefined } : result
  const reason = typeof given === 'string' && given !== '' ? printable(clip(given)) : undefined
  return {
    allowed: allow,
    reason,
    detail: `the policy ${allow ? 'allows' : 'refuses'} it${reason ? `: ${reason}` : ''}`,
  }
}

function opaBody({ client, ...request }: ServiceQuestion): string {
  const { id: clientId, username, tenant, attributes, address } = client
  const input = { ...request, clientId, username, tenant, attributes, address, listener: listenerOf(client) }
  try {
    return JSON.stringify({ input }, (_key, value) => (typeof value === 'bigint' ? `${value}` : value))
  } catch {
    throw new UnsendableError('the client’s attributes cannot be written as JSON')
  }
}

function opa(config: AclHttpConfig, loaded: LoadedConfig): Dialect {
  const template = templateOf(config, loaded, () => ({}))
  return {
    attributes: 'all',
    tells: { qos: true, retain: true, share: true },
    request: (question) => ({ ...template.fill(question), body: opaBody(question) }),
    read: readOpa,
  }
}

/** Throws a ConfigError. */
export function dialectOf(config: AclHttpConfig, loaded: LoadedConfig): Dialect {
  if (config.dialect === 'opa') return opa(config, loaded)
  const isEmqx = config.dialect === 'emqx'
  const template = templateOf(config, loaded, (used) =>
    used.has('topic') ? undefined : isEmqx ? EMQX_BODY : GO_AUTH_BODY,
  )
  const { variables } = template
  if (!variables.has('topic')) template.fail([], 'the request does not tell the service the topic; use ${topic} in it')
  return {
    attributes: [...variables.keys()].flatMap((name) => attributeOf(name) ?? []),
    tells: { qos: variables.has('qos'), retain: variables.has('retain'), share: false },
    request: (question) => template.fill(question),
    read: isEmqx ? readEmqx : (reply) => readGoAuth(reply, config.response),
  }
}
