import { useState } from 'preact/hooks'
import { type Parameters, queryOf } from './route.ts'
import { useRedraw } from './store.ts'
import { type Collector, type TapState, useTap } from './tap.ts'

/** The tap's filters that a view takes from its URL. */
export const FILTERS = ['topic', 'clientId', 'username', 'tenant', 'connection', 'types', 'denied']

export interface Watch<Collected> {
  collected: Collected
  state: TapState
  isFiltered: boolean
  paused: boolean
  setPaused(paused: boolean): void
  clear(): void
}

/** Makes the hook of one view. What it has collected outlasts a visit to another view, but not a change of filter. */
export function watcher<Collected extends Collector>(
  create: () => Collected,
  fixed: { maxRate: number; maxPayload: number; types?: string; denied?: boolean },
): (parameters: Parameters) => Watch<Collected> {
  let kept: { filter: string; collected: Collected } | undefined

  return function useWatch(parameters) {
    const [paused, setPaused] = useState(false)
    const redraw = useRedraw()
    const filters = Object.fromEntries(FILTERS.map((name) => [name, parameters[name]]))
    const filter = queryOf(filters)
    if (kept?.filter !== filter) kept = { filter, collected: create() }
    const { collected } = kept
    const state = useTap(queryOf({ ...filters, ...fixed, present: false }), collected, paused)
    function clear(): void {
      kept = undefined
      redraw()
    }
    return { collected, state, isFiltered: filter !== '', paused, setPaused, clear }
  }
}
