// Puts recorded requests to the policy's own code, and keeps track of what that could not be told.

import { isIP } from 'node:net'
import type { Hook, Message } from '../../../chain/hook.ts'
import { isRefusal } from '../../../chain/refusal.ts'
import type { LoadedConfig } from '../../../config/loaded.ts'
import { ConfigError } from '../../../config/problem.ts'
import { mayBringGrants } from '../../../config/schema/auth.ts'
import { decodePayload } from '../../../observe/events/payload.ts'
import type { EventGrant, EventMessage, Header } from '../../../observe/events/types.ts'
import { attributesOfPolicy } from '../../../observe/tap/attributes.ts'
import type { Answer, Explainer } from '../../../policy/explain/index.ts'
import { offlineClient, offlineContext } from '../../../policy/explain/offline.ts'
import type { Question } from '../../../policy/explain/question.ts'
import { schemas } from '../../../policy/schemas/index.ts'
import { counted } from '../../../runtime/text/quantities.ts'
import { matches } from '../../../topics/match.ts'
import type { Request } from '../../learn/requests.ts'
import type { CheckReport } from '../index.ts'
import { GrantMemory } from './grant-memory.ts'

export type Policy = Pick<CheckReport, 'loaded' | 'explainer' | 'userAuthenticates'>
export type Verdict = Pick<Answer, 'connects' | 'by' | 'rule' | 'place' | 'reason'>

export class Judge {
  readonly #loaded: LoadedConfig
  readonly #explainer: Explainer
  readonly #schemas: Hook | undefined
  readonly #grants = new GrantMemory()
  /** The config alone cannot tell the tenant: a hook's `authConnect` may set it, or it comes from an attribute that was not recorded. */
  readonly #takesTenants: boolean
  #sawTenants = false
  #cutPayloads = 0
  #nameless = 0

  private constructor({ loaded, explainer, userAuthenticates }: Policy, header: Header, payloads: Hook | undefined) {
    const { tenants } = loaded.config
    const attributes = [...(tenants?.from ?? '').matchAll(/\$\{attributes\.([^}]*)\}/g)]
    this.#loaded = loaded
    this.#explainer = explainer
    this.#schemas = payloads
    this.#takesTenants = userAuthenticates || attributes.some(([, name = '']) => !header.attributes.includes(name))
  }

  static async load(policy: Policy, header: Header): Promise<Judge> {
    const { loaded } = policy
    return new Judge(policy, header, (await schemas(offlineContext(loaded))(loaded)).hook)
  }

  /** Undefined where the request would pass. Shadow mode counts as enforced. */
  async refusal(request: Request): Promise<Verdict | undefined> {
    const { action, client, message } = request
    if (action === 'connect') this.#noteConnect(request)
    this.#sawTenants ||= client.tenant !== undefined
    const question = this.#questionOf(request, this.#grants.of(client.connection))
    if (action === 'connect') return this.#explainer.connectRefusal(question)
    const answer = await this.#explainer.answer(question)
    if (answer.unavailable)
      throw new ConfigError({ place: answer.place, message: `the recording cannot be judged, as ${answer.reason}` })
    if (!answer.allowed) return answer
    return message && action !== 'receive' ? this.#payloadRefusal(question, message) : undefined
  }

  #noteConnect({ client, grants, refusedBy }: Request): void {
    this.#grants.set(client.connection, grants)
    if (client.username === undefined && refusedBy === undefined) this.#nameless++
  }

  #questionOf({ action, client, topic, qos, message }: Request, grants: EventGrant[] | undefined): Question {
    return {
      // For a CONNECT, only the client counts.
      action: action === 'will' || action === 'connect' ? 'publish' : action,
      topic: topic || 'connect',
      qos,
      retain: message?.retain,
      clientId: client.id,
      username: client.username,
      tenant: this.#takesTenants ? client.tenant : undefined,
      attributes: client.attributes,
      address: isIP(client.address) ? client.address : undefined,
      grants,
    }
  }

  async #payloadRefusal(question: Question, recorded: EventMessage): Promise<Verdict | undefined> {
    if (!this.#schemas) return undefined
    const { topic, qos, retain } = recorded
    if (recorded.payloadSize !== undefined) {
      if (this.#loaded.config.schemas.some((entry) => matches(entry.topic, topic))) this.#cutPayloads++
      return undefined
    }
    const payload = decodePayload(recorded)
    const message: Message = { topic, qos, retain, payload, properties: {}, dup: false, will: false, size: 0 }
    const verdict = await this.#schemas.authPublish?.(offlineClient(question), message)
    if (!isRefusal(verdict)) return undefined
    return {
      connects: true,
      by: 'schemas',
      rule: verdict.rule,
      place: undefined,
      reason: verdict.reason ?? verdict.code,
    }
  }

  /** What the verdicts so far rest on, that neither the config nor the recording tells. */
  unknowns(header: Header): string[] {
    const { config } = this.#loaded
    const { acl, auth, hooks, tenants, listeners, broker } = config
    const missing = attributesOfPolicy(config).filter((name) => !header.attributes.includes(name))
    const kinds = new Set(listeners.map((listener) => (listener.broker ?? broker).kind))
    const grants = this.#grants
    return [
      !acl && 'the config has no acl section, so no rule refuses anything',
      acl?.mode === 'shadow' && 'acl.mode is shadow; the rules were judged as if they were enforced',
      acl?.http && 'acl.http was asked about what no rule decides, and was told only the attributes that were recorded',
      hooks.length > 0 && 'hooks were not run: they may refuse or rewrite a request, or change who a client is',
      this.#sawTenants &&
        this.#takesTenants &&
        'tenants were taken from the recording, as the config alone cannot tell them',
      this.#sawTenants &&
        !this.#takesTenants &&
        !tenants &&
        'the recorded clients have tenants, but under this config they would have none',
      (mayBringGrants(auth) || hooks.length > 0 || grants.seen) &&
        'each client was taken to bring the grants that it had when it was recorded, or none',
      grants.forgotten > 0 &&
        `the grants of ${counted(grants.forgotten, 'connection')} were forgotten for lack of room`,
      auth &&
        !auth.anonymous &&
        this.#nameless > 0 &&
        `${counted(this.#nameless, 'connection')} had no username, and auth.anonymous is off; credentials were not checked`,
      missing.length > 0 &&
        `the policy reads attributes that were not recorded, and count as unset: ${missing.join(', ')}`,
      this.#cutPayloads > 0 && `no schema judged ${counted(this.#cutPayloads, 'payload')} recorded only in part`,
      kinds.size > 1 && 'the listeners’ brokers differ in kind; all clients were judged as on the first listener',
    ].filter((note) => typeof note === 'string')
  }

  /** Call when a connection has ended. */
  forget(connection: string): void {
    this.#grants.set(connection, undefined)
  }
}
