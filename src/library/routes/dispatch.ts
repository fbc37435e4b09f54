// Runs the routes that match one message.
import { inspect } from 'node:util'
import type { Client } from '../../chain/client.ts'
import type { Message } from '../../chain/hook.ts'
import { deny, isRefusal } from '../../chain/refusal.ts'
import { attempt, type Eventually, isThenable } from '../../runtime/eventually.ts'
import { isPayloadError } from '../typed-topics/errors.ts'
import type { AnyParams } from '../typed-topics/pattern.ts'
import { differs, encodeEdited, fingerprint } from './edits.ts'
import type { Route } from './table.ts'

class Editable {
  readonly client: Client
  readonly message: Message
  readonly params: AnyParams
  readonly #route: Route
  #data: unknown
  #assigned = false
  /** How the data stood when the handler first took it. */
  #before: unknown[] | undefined

  constructor(route: Route, client: Client, message: Message, params: AnyParams, data: unknown) {
    this.client = client
    this.message = message
    this.params = params
    this.#route = route
    this.#data = data
  }

  get data(): unknown {
    // Binary data is the payload itself.
    if (typeof this.#data === 'object' && this.#route.topic.payload !== 'binary')
      this.#before ??= fingerprint(this.#data)
    return this.#data
  }

  set data(value: unknown) {
    this.#data = value
    this.#assigned = true
  }

  [inspect.custom](): object {
    return { ...this, data: this.#data }
  }

  /** Undefined where the data is untouched. Static, so that handlers do not find it. */
  static payload(routed: Editable): Eventually<Buffer | undefined> {
    const { topic } = routed.#route
    if (routed.#assigned) return topic.encode(routed.#data)
    return routed.#before && differs(routed.#data, routed.#before) ? encodeEdited(topic, routed.#data) : undefined
  }
}

function decode({ clears, phase, topic }: Route, { payload, retain }: Message): unknown {
  // A subscriber that is connected gets a clear without the retain flag [MQTT-3.3.1-9].
  const isClear = payload.length === 0 && (retain || phase.endsWith('Deliver'))
  return clears && isClear ? undefined : topic.decode(payload)
}

const paramsOf = ({ pattern }: Route, name: string): AnyParams => pattern?.capture(name) ?? {}
const passes = (verdict: unknown): boolean => verdict === undefined || verdict === true
const isShadow = (verdict: unknown): boolean => isRefusal(verdict) && verdict.shadow === true

/** A fallback sees most of the traffic, so its payload is copied only if it asks. */
function runFallback(route: Route, client: Client, message: Message, name: string): unknown {
  return route.handler({
    client,
    message,
    params: paramsOf(route, name),
    get data() {
      return message.payload
    },
  })
}

function judge(route: Route, client: Client, message: Message, name: string): unknown {
  if (route.fallback) return runFallback(route, client, message, name)
  const run = (data: unknown) => {
    const routed = new Editable(route, client, message, paramsOf(route, name), data)
    const conclude = (verdict: unknown) => {
      if (!passes(verdict) && !isShadow(verdict)) return verdict
      return attempt(
        () => Editable.payload(routed),
        (payload: Buffer | undefined) => {
          if (payload) message.payload = payload
          return verdict
        },
      )
    }
    return attempt(() => route.handler(routed), conclude)
  }
  const refuse = (error: unknown) => {
    if (!isPayloadError(error)) throw error
    return deny(error.message, { code: 'bad-payload', rule: route.pattern?.text })
  }
  return attempt(() => decode(route, message), run, refuse)
}

/** Asks each in turn, until one does not pass. Whatever that returned is for the chain to read, as any hook's verdict. */
export function judgeAll(routes: readonly Route[], client: Client, message: Message): unknown {
  const name = message.topic
  let shadow: unknown
  const goesOn = (verdict: unknown): boolean => {
    if (!isShadow(verdict)) return passes(verdict)
    shadow ??= verdict
    return true
  }
  const from = (first: number): unknown => {
    for (let index = first; index < routes.length; index++) {
      const verdict = judge(routes[index] as Route, client, message, name)
      if (isThenable(verdict)) return Promise.resolve(verdict).then((late) => (goesOn(late) ? from(index + 1) : late))
      if (!goesOn(verdict)) return verdict
    }
    return shadow
  }
  return from(0)
}

function tell(route: Route, client: Client, message: Message, name: string): unknown {
  if (route.fallback) return runFallback(route, client, message, name)
  return attempt(
    () => decode(route, message),
    (data) => route.handler(Object.freeze({ client, message, params: paramsOf(route, name), data })),
    (error) => {
      if (!isPayloadError(error)) throw error
    },
  )
}

/** Tells each, whatever becomes of the others. What they threw is thrown last, for the chain to report. */
export function tellAll(routes: readonly Route[], client: Client, message: Message): unknown {
  const name = message.topic
  const errors: unknown[] = []
  const pending: unknown[] = []
  const note = (error: unknown) => void errors.push(error)
  for (const route of routes) {
    const told = attempt(() => tell(route, client, message, name), ignore, note)
    if (told) pending.push(told)
  }
  const report = (): void => {
    if (errors.length > 1) throw new AggregateError(errors, `${errors.length} routes failed: ${errors.join('; ')}`)
    if (errors.length === 1) throw errors[0]
  }
  return pending.length > 0 ? Promise.all(pending).then(report) : report()
}

const ignore = (): undefined => undefined
