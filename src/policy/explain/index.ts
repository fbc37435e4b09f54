import type { Client } from '../../chain/client.ts'
import type { Awaitable, Hook, Message, Verdict } from '../../chain/hook.ts'
import { isRefusal } from '../../chain/refusal.ts'
import type { KeyPath, LoadedConfig } from '../../config/loaded.ts'
import { ConfigError, type Place } from '../../config/problem.ts'
import { splitShared } from '../../topics/shared.ts'
import { countLevels } from '../../topics/validity.ts'
import { AccessList, type AclAction, toRequest } from '../acl/access-list.ts'
import { ASK_SERVICE, type Decision } from '../acl/decision.ts'
import { receiveKind } from '../acl/kinds.ts'
import { loadPolicy, type Policy } from '../acl/policy.ts'
import { Authenticator } from '../auth/authenticator.ts'
import type { Ban, Bans } from '../bans/index.ts'
import { brokerRules } from '../broker.ts'
import { plansOf } from '../limits/plans.ts'
import { tenants } from '../tenants.ts'
import { lookUpClient } from './database.ts'
import { type Miss, nearestMisses } from './misses.ts'
import { EMQX_DELIVERY, exceptions, schemaNotes, unknowns } from './notes.ts'
import { offlineClient, offlineContext } from './offline.ts'
import { type Question, questionProblem } from './question.ts'

export interface Answer {
  allowed: boolean
  /** The rules refuse it, but in shadow mode it passes. */
  shadow: boolean
  /** False where the client is refused at its CONNECT, and never gets to ask. */
  connects: boolean
  /** The part of the policy that decided, by its name in the log. */
  by: string
  /** What in the ACL had the answer. */
  source?: Decision['source']
  /** `acl.http` gave no answer, which to the proxy is "not now". */
  unavailable?: boolean
  rule: string | undefined
  place: Place | undefined
  reason: string
}

export interface Explanation extends Answer {
  action: AclAction
  topic: string
  client: {
    clientId: string | undefined
    username: string | undefined
    tenant: string | undefined
    listener?: string | undefined
  }
  /** The topic or filter as the broker has it; undefined for a client that cannot connect. */
  brokerTopic: string | undefined
  misses: Miss[]
  /** What else bears on the request, and what could not be known. */
  notes: string[]
}

interface Parts {
  hasHooks: boolean
  acl: Policy
  ids: Authenticator
  tenants: Hook | undefined
  broker: Hook | undefined
}

function askHook(
  hook: Hook | undefined,
  client: Client,
  { action, topic, qos = 0, retain = false }: Question,
): Awaitable<Verdict> {
  if (action === 'subscribe') {
    const { filter, share } = splitShared(topic)
    return hook?.authSubscribe?.(client, { filter, share, qos })
  }
  const message: Message = {
    topic,
    qos,
    retain,
    payload: Buffer.alloc(0),
    properties: {},
    dup: false,
    will: false,
    size: 0,
  }
  return action === 'publish' ? hook?.authPublish?.(client, message) : hook?.authDeliver?.(client, message)
}

/** Puts questions to the built-in policy's own code, in the order that the proxy asks it, and to `acl.http`. The user's hooks are not run. */
export class Explainer {
  readonly #loaded: LoadedConfig
  readonly #parts: Parts

  private constructor(loaded: LoadedConfig, parts: Parts) {
    this.#loaded = loaded
    this.#parts = parts
  }

  /** `hasHooks`: whether the user has hooks, in the config or not. Throws a ConfigError. */
  static async load(loaded: LoadedConfig, hasHooks = loaded.config.hooks.length > 0): Promise<Explainer> {
    const context = offlineContext(loaded)
    // A hook may give the client another id than the one that auth saw.
    const clientId = hasHooks ? undefined : loaded.config.auth?.clientId
    return new Explainer(loaded, {
      hasHooks,
      acl: await loadPolicy(new AccessList(loaded), loaded, context.log),
      ids: await Authenticator.prepare({ anonymous: false, clientId }, loaded, () => {}),
      tenants: (await tenants(context)(loaded)).hook,
      broker: (await brokerRules(context)(loaded)).hook,
    })
  }

  get list(): AccessList {
    return this.#parts.acl.list
  }

  /** Throws a ConfigError where no client could ask this. */
  async answer(question: Question): Promise<Answer> {
    return (await this.#ask(question)).answer
  }

  /** Why the question's client cannot connect; undefined where it can. Throws a ConfigError. */
  async connectRefusal(question: Question): Promise<Answer | undefined> {
    return this.#connect(this.#clientOf(question), question)
  }

  /** The answer, with what helps to understand it. It takes time by the number of rules. A running proxy has `findBan`. */
  async explain(asked: Question, findBan?: Bans['find']): Promise<Explanation> {
    // This throws before the database is asked about a client that cannot exist.
    this.#clientOf(asked)
    const { question, note, refusal } = await lookUpClient(this.#loaded, asked)
    const { action, topic, qos, retain, clientId } = question
    const ofRow = this.#refusal('auth', ['auth', 'sql', 'user'], refusal)
    const { answer, client } = ofRow
      ? { answer: { ...ofRow, connects: false }, client: this.#clientOf(question) }
      : await this.#ask(question, findBan)
    const { config } = this.#loaded
    const request = toRequest(action, topic, qos, retain)
    const lead = topic.slice(0, topic.length - request.topic.length)
    const notes = unknowns(config, this.list, question, this.#parts.hasHooks)
    const plan = answer.connects ? plansOf(this.#loaded).ofClient(client)?.name : undefined
    if (plan !== undefined) notes.push(`the client has the plan ${JSON.stringify(plan)}`)
    if (note) notes.unshift(note)
    if (answer.allowed && action === 'publish') notes.unshift(...schemaNotes(config, topic))
    if (answer.allowed && action === 'subscribe') notes.unshift(...exceptions(this.list, client, request.topic))
    if (answer.source === 'service' && action === 'receive' && config.acl?.http?.dialect === 'emqx')
      notes.push(EMQX_DELIVERY)
    return {
      action,
      topic,
      ...answer,
      client: { clientId, username: client.username, tenant: client.tenant, listener: question.listener },
      brokerTopic: answer.connects ? lead + (client.upstream.prefix ?? '') + request.topic : undefined,
      misses: answer.by === 'acl' ? nearestMisses(this.list.rules, client, request, answer.allowed) : [],
      notes,
    }
  }

  #clientOf(question: Question): Client {
    const { listeners } = this.#loaded.config
    const message = questionProblem(question, listeners)
    if (message) throw new ConfigError({ message })
    return offlineClient(question, listeners[this.#listenerIndex(question.listener)])
  }

  async #ask(question: Question, findBan?: Bans['find']): Promise<{ answer: Answer; client: Client }> {
    const client = this.#clientOf(question)
    const answer =
      (await this.#connect(client, question)) ??
      this.#banned(findBan?.(client)) ??
      (await this.#request(client, question))
    return { answer, client }
  }

  #banned(ban: Ban | undefined): Answer | undefined {
    if (!ban) return undefined
    const until = ban.expiresAt === undefined ? '' : ` until ${new Date(ban.expiresAt).toISOString()}`
    const refused = this.#refused('bans', ['bans'], `the client is banned${until}`)
    return { ...refused, connects: false, rule: ban.id, place: undefined }
  }

  async #connect(client: Client, { clientId }: Question): Promise<Answer | undefined> {
    const { ids } = this.#parts
    const { id, username, attributes } = client
    const idVerdict =
      clientId === undefined
        ? undefined
        : ids.checkId({ id, username, password: undefined, peer: client }, { username, attributes })
    const refusal =
      this.#refusal('auth', ['auth', 'clientId'], idVerdict) ??
      (await this.#afterAcl(client, (hook) => hook?.authConnect?.(client)))
    // An id that was not given is unknown, not empty: none is to be made up for it.
    if (clientId === undefined) client.id = ''
    return refusal && { ...refusal, connects: false }
  }

  async #request(client: Client, question: Question): Promise<Answer> {
    const early = this.#beforeAcl(client, question)
    if (early) return early
    const { allowed, shadow, source, rule, place, detail, unavailable } = await this.#askAcl(client, question)
    const late = allowed || shadow ? await this.#afterAcl(client, (hook) => askHook(hook, client, question)) : undefined
    return late ?? { allowed, shadow, connects: true, by: 'acl', source, unavailable, rule, place, reason: detail }
  }

  async #askAcl(client: Client, question: Question): Promise<Decision & { unavailable?: boolean }> {
    const { action, topic, qos = 0, retain = false } = question
    const local = this.list.decide(client, action, topic, qos, retain)
    const service = local === ASK_SERVICE ? this.#parts.acl.serviceClient?.({}) : undefined
    if (!service) return local
    const request = toRequest(action, topic, qos, retain)
    const kind = action === 'receive' ? receiveKind(qos, retain) : request.kind
    const share = action === 'subscribe' ? splitShared(topic).share : undefined
    const { decision, outage } = await service.ask(client, kind, request.topic, { share })
    return { ...decision, shadow: !decision.allowed && this.list.shadowsService(client), unavailable: outage && true }
  }

  /** Drops the answers of `acl.http`. */
  forget(): void {
    this.#parts.acl.service?.forget()
  }

  #listenerIndex(name: string | undefined): number {
    return name === undefined ? 0 : this.#loaded.config.listeners.findIndex((listener) => listener.name === name)
  }

  #beforeAcl(client: Client, { action, topic }: Question): Answer | undefined {
    const { maxTopicLevels } = this.#loaded.config.limits
    if (action === 'receive') {
      const hidden = client.upstream.prefix && topic.startsWith('$')
      return hidden ? this.#refused('tenants', ['tenants'], 'a tenant is delivered no $ topic') : undefined
    }
    if (countLevels(toRequest(action, topic).topic) <= maxTopicLevels) return undefined
    return this.#refused('limits', ['limits', 'maxTopicLevels'], `it has more than ${maxTopicLevels} levels`)
  }

  /** Asks the built-ins that stand between the ACL and the broker. */
  async #afterAcl(client: Client, ask: (hook: Hook | undefined) => Awaitable<Verdict>): Promise<Answer | undefined> {
    const { tenants, broker } = this.#parts
    return (
      this.#refusal('tenants', ['tenants'], await ask(tenants)) ??
      this.#refusal('broker', this.#kindKey(client), await ask(broker))
    )
  }

  #kindKey({ listenerName }: Client): KeyPath {
    const index = this.#listenerIndex(listenerName)
    return [...(this.#loaded.config.listeners[index]?.broker ? ['listeners', index] : []), 'broker', 'kind']
  }

  #refusal(by: string, key: KeyPath, verdict: Verdict): Answer | undefined {
    if (!isRefusal(verdict)) return undefined
    return { ...this.#refused(by, key, verdict.detail ?? verdict.reason ?? verdict.code), rule: verdict.rule }
  }

  #refused(by: string, key: KeyPath, reason: string): Answer {
    return {
      allowed: false,
      shadow: false,
      connects: true,
      by,
      rule: undefined,
      place: this.#loaded.locate(key),
      reason,
    }
  }
}
