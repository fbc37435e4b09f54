export const REFUSAL_CODES = [
  'not-authorized',
  'bad-credentials',
  'banned',
  'unavailable',
  'quota-exceeded',
  'bad-payload',
  'bad-client-id',
  'bad-auth-method',
  'unsupported-version',
  'bad-topic',
  'bad-filter',
  'unsupported-share',
] as const

export type RefusalCode = (typeof REFUSAL_CODES)[number]

export interface DenyOptions {
  /** Picks the return code that the device gets. The default is `not-authorized`. */
  code?: RefusalCode
  /** Names the rule that refused, for the log and the tap. The device never sees it. */
  rule?: string
  /** More for the log and the tap than the device may know. */
  detail?: string
  /** Only report the refusal, and let the packet pass. */
  shadow?: boolean
}

// A registered symbol, so that a hook package with a copy of mproxy of its own is understood too.
const BRAND: unique symbol = Symbol.for('mproxy.refusal')

export interface Refusal extends Readonly<DenyOptions> {
  readonly [BRAND]: true
  readonly code: RefusalCode
  readonly reason: string | undefined
}

/** What an `auth…` hook returns to refuse. An MQTT 5 device is told `reason`. */
export function deny(reason?: string, options: DenyOptions = {}): Refusal {
  const isText = typeof reason !== 'object' || reason === null || (reason as unknown) instanceof Error
  if (!isText || typeof options !== 'object')
    throw new TypeError("deny takes a reason, then options: deny('why', { code })")
  const { code = 'not-authorized', rule, detail, shadow } = options
  if (!REFUSAL_CODES.includes(code)) {
    throw new TypeError(`unknown refusal code "${code}"; use one of ${REFUSAL_CODES.join(', ')}`)
  }
  return { [BRAND]: true, code, reason: reason == null ? undefined : String(reason), rule, detail, shadow }
}

export function isRefusal(value: unknown): value is Refusal {
  return typeof value === 'object' && value !== null && BRAND in value
}

/** `receive` is a delivery from the broker. */
export type Action = 'connect' | 'publish' | 'will' | 'subscribe' | 'unsubscribe' | 'receive'

/** A refusal as it happened. The device's answer, `onDeny`, the log, the metrics and the tap all read this one value. */
export interface Denial {
  readonly action: Action
  /** The topic or filter, as it stood before any hook changed it. */
  readonly topic: string | undefined
  /** The name of the hook that refused; `limits`, `tenants` or `broker` where that was no hook. */
  readonly by: string
  readonly rule: string | undefined
  readonly reason: string
  readonly detail: string | undefined
  readonly code: RefusalCode
  readonly shadow: boolean
}

export function denial(action: Action, topic: string | undefined, by: string, refusal: Refusal): Denial {
  const { rule, code, detail } = refusal
  return {
    action,
    topic,
    by,
    rule,
    reason: refusal.reason ?? code.replaceAll('-', ' '),
    detail,
    code,
    shadow: refusal.shadow === true,
  }
}
