import { HTTPException } from 'hono/http-exception'
import type { LoadedConfig } from '../../config/loaded.ts'
import type { TapEvent } from '../../observe/events/types.ts'
import type { AskRules } from '../../observe/findings/refused-topic.ts'
import type { History } from '../../observe/history/history.ts'
import { connectionId } from '../../observe/tap/connection-id.ts'
import { onFirstUse } from '../../runtime/first-use.ts'
import { forEachInTurns } from '../../runtime/turns.ts'
import type { Caller, Findings } from '../api-types.ts'
import { sessionsOf } from './clients.ts'
import { requireHistory } from './devices.ts'
import type { ViewSources } from './scope.ts'
import { redactionFor } from './tap.ts'

export interface FindingQuery {
  clientId?: string | undefined
  tenant?: string | undefined
}

/** For each tenant, and for those without one. */
const MOST_WAITING = 16

const loadAnalyser = onFirstUse(() => import('../../observe/findings/analyse.ts'))
const loadRules = onFirstUse(() => import('../../observe/findings/ask-rules.ts'))

/** Analyses run one at a time, which bounds their memory. The same question, asked before it has begun, shares its answer. */
class Line {
  readonly #waiting = new Map<string | undefined, Map<string, Promise<Findings>>>()
  #last: Promise<unknown> = Promise.resolve()

  join(tenant: string | undefined, question: string, answer: () => Promise<Findings>): Promise<Findings> {
    const waiting = this.#waiting.get(tenant) ?? new Map<string, Promise<Findings>>()
    const same = waiting.get(question)
    if (same) return same
    if (waiting.size >= MOST_WAITING) throw new HTTPException(429, { message: 'the doctor is busy; try again' })
    const result = this.#last.then(() => {
      waiting.delete(question)
      if (waiting.size === 0) this.#waiting.delete(tenant)
      return answer()
    })
    this.#waiting.set(tenant, waiting.set(question, result))
    this.#last = result.catch(() => {})
    return result
  }
}

const lines = new WeakMap<History, Line>()
const rules = new WeakMap<LoadedConfig, AskRules>()

export function findingsView(caller: Caller, sources: ViewSources) {
  const { role, tenant } = caller

  function* eventsIn(history: History): Generator<TapEvent | undefined> {
    const redact = redactionFor(caller, sources.hooks)
    for (const event of history.read({ tenant }).steps()) {
      // Neither a note nor a gap can quote a payload.
      yield !redact || !event || event.type === 'note' || event.type === 'gap' ? event : (redact(event) as TapEvent)
    }
  }

  const askRules: AskRules = async (request) => {
    const loaded = sources.loaded()
    const ask = rules.get(loaded) ?? (await (await loadRules()).rulesOf(loaded, sources.hooks.length > 0))
    rules.set(loaded, ask)
    return ask(request)
  }

  async function answer(history: History, query: FindingQuery): Promise<Findings> {
    const { analyse } = await loadAnalyser()
    const deliveries = new Map<string, { readonly messages: number }>()
    await forEachInTurns([...sessionsOf(caller, sources).identified()], (session) => {
      if (session.subscriptions.table.size > 0) deliveries.set(connectionId(session), session.broker)
    })
    return analyse(eventsIn(history), {
      ...query,
      now: Date.now(),
      // The near misses quote rules that are for other tenants, and the config's files are the operator's.
      askRules: tenant === undefined ? askRules : undefined,
      deliveriesOn: (connection) => deliveries.get(connection)?.messages,
    })
  }

  return (query: FindingQuery): Promise<Findings> => {
    const history = requireHistory(sources)
    const line = lines.get(history) ?? new Line()
    lines.set(history, line)
    return line.join(tenant, JSON.stringify([role, query.clientId, query.tenant]), () => answer(history, query))
  }
}
