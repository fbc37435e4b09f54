import { AUTH_PHASES, EVENT_PHASES } from '../chain/hook.ts'
import { editDistance, nearest } from '../runtime/text/nearest.ts'

export const PHASES: readonly string[] = [...AUTH_PHASES, ...EVENT_PHASES, 'close']

/** What Aedes and the Go mProxy call them, and what people guess. */
const FOREIGN_NAMES = new Map([
  ['authenticate', 'authConnect'],
  ['authorizeConnect', 'authConnect'],
  ['authorizePublish', 'authPublish'],
  ['authorizeSubscribe', 'authSubscribe'],
  ['authorizeForward', 'authDeliver'],
  ['authReceive', 'authDeliver'],
  ['authForward', 'authDeliver'],
  ['authMessage', 'authPublish'],
  ['authWill', 'authPublish'],
  ['authPub', 'authPublish'],
  ['authSub', 'authSubscribe'],
  ['authUnsub', 'authUnsubscribe'],
  ['authClient', 'authConnect'],
  ['onMessage', 'onPublish'],
  ['onReceive', 'onDeliver'],
  ['Connect', 'onConnect'],
  ['Publish', 'onPublish'],
  ['Subscribe', 'onSubscribe'],
  ['Unsubscribe', 'onUnsubscribe'],
  ['Disconnect', 'onDisconnect'],
])

/** The names of an object's functions, inherited ones too. It calls no getter. */
function methodsOf(hook: object): string[] {
  const names: string[] = []
  for (let level = hook; level && level !== Object.prototype; level = Object.getPrototypeOf(level)) {
    for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(level))) {
      if (typeof value === 'function') names.push(name)
    }
  }
  return names
}

/** The phase that `name` is a slip for. It is strict, since a hook may have helpers with names like `authHeader`. */
function slipFor(name: string): string | undefined {
  const typed = name.toLowerCase().replace(/(?<=.)[-_]/g, '')
  const isSlip = (phase: string): boolean => {
    const meant = phase.toLowerCase()
    if (phase === 'close') return typed === meant || typed === 'onclose'
    const inflected = /^(s|e?d|ion|y|ing)$/.test(typed.slice(meant.length)) && typed.startsWith(meant)
    return inflected || (/^[ao]/.test(typed) && editDistance(typed, meant) <= (meant.length > 6 ? 1 : 0))
  }
  return FOREIGN_NAMES.get(name) ?? PHASES.find(isSlip)
}

/** Why `hook` is none, as the end of a sentence; undefined when it is one. */
export function hookProblem(hook: unknown): string | undefined {
  const wanted =
    'expected, as the default export, an object with a method such as authPublish, or a function that returns one'
  if (typeof hook !== 'object' || hook === null) return `has no hook; ${wanted}`
  const members = hook as Record<string, unknown>
  const phases = PHASES.filter((phase) => members[phase] !== undefined)
  const notCallable = phases.find((phase) => typeof members[phase] !== 'function')
  if (notCallable) return `has a ${notCallable} that is not a function`
  if (members.name !== undefined && typeof members.name !== 'string') return 'has a name that is not a string'

  const others = methodsOf(hook).filter((name) => !PHASES.includes(name))
  const calledInside = (name: string): boolean =>
    methodsOf(hook).some((method) => String(members[method]).includes(`this.${name}`))
  for (const name of others) {
    const meant = phases.length > 0 ? slipFor(name) : (slipFor(name) ?? nearest(name, PHASES))
    // Whatever its name, it is a helper if the hook calls it, or has the real one too.
    if (meant && !phases.includes(meant) && !calledInside(name))
      return `has "${name}", which mproxy never calls; did you mean "${meant}"?`
  }
  return phases.length > 0 ? undefined : `has no hook; ${wanted}`
}
