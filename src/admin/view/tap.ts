import type { Writable } from 'node:stream'
import { HTTPException } from 'hono/http-exception'
import { selectionProblem } from '../../observe/events/selection.ts'
import type { EventDenial } from '../../observe/events/types.ts'
import { attributesOfPolicy, namesCredential } from '../../observe/tap/attributes.ts'
import { withoutAnyTokens } from '../../observe/tap/session-events.ts'
import type { WatchOptions } from '../../observe/tap/watcher.ts'
import type { Caller } from '../api-types.ts'
import { badRequest } from '../requests.ts'
import { requireHistory } from './devices.ts'
import { forbidden, type ViewSources } from './scope.ts'
import { withoutPayloads } from './without-payloads.ts'

/** Each tenant has an allowance of its own, so that none can use up another's, or learn of its use. */
const MOST_WATCHERS = { withoutTenant: 16, ofTenant: 4 }

/** A filter that looks at payloads would let a viewer guess them, so a new one is an operator's until it is listed here. */
const VIEWER_FILTERS = new Set(['topic', 'clientId', 'username', 'tenant', 'connection', 'denied', 'types'])

function checkRequest({ role }: Caller, { filter, attributes }: WatchOptions): void {
  const problem = selectionProblem(filter)
  if (problem) throw badRequest(problem)
  const secret = attributes.find(namesCredential)
  if (secret) throw badRequest(`the attribute ${JSON.stringify(secret)} is named like a credential, and is never shown`)
  if (role === 'operator') return
  const [closed] =
    Object.entries(filter).find(([name, value]) => value !== undefined && !VIEWER_FILTERS.has(name)) ?? []
  if (closed) throw forbidden(`the filter ${closed} needs a token with the role operator`)
}

/** A ban's reason is its `detail`, and an operator may have written there of another tenant. */
function withoutBanReasons<Event extends object>(event: Event): Event {
  const { denials } = event as { denials?: EventDenial[] }
  if (!denials) return event
  return { ...event, denials: denials.map((each) => (each.code === 'banned' ? { ...each, detail: undefined } : each)) }
}

export function redactionFor({ role, tenant }: Caller, hooks: string[]): WatchOptions['redact'] {
  if (role === 'operator') return tenant === undefined ? undefined : withoutBanReasons
  return (event) => withoutPayloads(tenant === undefined ? event : withoutBanReasons(event), hooks)
}

export interface TapRequest extends WatchOptions {
  /** In milliseconds since 1970. */
  since: number | undefined
  follow: boolean
}

export function tapView(caller: Caller, sources: ViewSources) {
  const { hub, tapOwners, loaded, audit, hooks } = sources
  const { name: by, role, tenant } = caller
  const readsAll = role === 'operator' && tenant === undefined
  return {
    /** `open` gets the watcher's name, and returns where its lines go. */
    watch({ since, follow, ...options }: TapRequest, open: (name: string) => Writable, revoked: AbortSignal): void {
      checkRequest(caller, options)
      const ofPolicy = attributesOfPolicy(loaded().config)
      // Hooks keep what they like in the others, such as the last reading or the operator's own notes.
      if (!readsAll && options.attributes.some((name) => !ofPolicy.includes(name))) {
        throw forbidden('attributes that the policy does not name need an operator’s token without a tenant')
      }
      const past =
        since === undefined && follow ? undefined : { history: requireHistory(sources), since: since ?? 0, follow }
      if (hub.closed) throw new HTTPException(503, { message: 'the proxy is stopping' })
      const most = tenant === undefined ? MOST_WATCHERS.withoutTenant : MOST_WATCHERS.ofTenant
      if (hub.sizeOf(tenant) >= most) throw new HTTPException(429, { message: `${most} taps are open; close one` })
      const attributes = [...new Set([...ofPolicy, ...options.attributes])]
      const maxPayload = role === 'operator' ? options.maxPayload : 0
      const filter = withoutAnyTokens(options.filter)
      // The text that is searched for is a piece of a payload.
      const logged = filter.grep === undefined ? filter : { ...filter, grep: '[withheld]' }
      audit.write('tap', { tenant: tenant ?? filter.tenant, by, filter: logged, payloads: role === 'operator' })
      const decoder = maxPayload > 0 || filter.grep !== undefined ? sources.decoders().reader() : undefined
      hub.watch(
        { ...options, attributes, maxPayload, redact: redactionFor(caller, hooks), decoder, tenant, past },
        (name) => {
          const sink = open(name)
          if (sink.destroyed) return sink
          tapOwners.set(name, by)
          revoked.addEventListener('abort', () => hub.stop(name, 'the token was revoked or changed'))
          return sink.once('close', () => tapOwners.delete(name))
        },
      )
    },

    stop(name: string): void {
      const isStopped = (readsAll || tapOwners.get(name) === by) && hub.stop(name)
      if (!isStopped) throw new HTTPException(404, { message: 'there is no such watcher' })
    },
  }
}
