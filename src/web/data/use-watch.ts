import { useState } from 'preact/hooks'
import type { TapEvent } from '../../observe/events/types.ts'
import { Capture, type Collector } from './capture.ts'
import { useCaller, useHasHistory } from './contact.ts'
import { saveRecording } from './recording.ts'
import { type Parameters, queryOf } from './route.ts'
import { hasMisplacedWildcard, isSelected, selectionOf } from './selection.ts'
import { useRedraw } from './store.ts'
import { type TapState, useTap } from './tap.ts'

/** The tap's filters that a view takes from its URL. */
const FILTERS = ['topic', 'clientId', 'username', 'tenant', 'connection', 'types', 'denied', 'grep']

export interface Watch<Collected extends Collector> {
  capture: Capture<Collected>
  state: TapState
  /** `all`, `now`, or what the tap's `since` takes. */
  since: string
  isFiltered: boolean
  /** It is paused, and shows a part of what another filter captured. */
  isRefiltered: boolean
  paused: boolean
  setPaused(paused: boolean): void
  clear(): void
  /** By default, all that was captured. */
  save(events?: TapEvent[]): void
}

interface WatcherOptions<Collected> {
  create(): Collected
  /** Parameters of the tap that the URL cannot change. */
  fixed: { maxRate: number; maxPayload: number; types?: string; denied?: boolean; tenant?: undefined }
  /** How far back the view goes unless its URL says. */
  since: string
  /** For a view that wants less than the tap's filters can say. */
  wanted?(event: TapEvent, parameters: Parameters): boolean
}

export function tapSince(since: string): string | undefined {
  if (since === 'now') return undefined
  return since === 'all' ? '0' : since
}

/** Makes the hook of one view. What it has collected outlasts a visit to another view. */
export function watcher<Collected extends Collector>(
  options: WatcherOptions<Collected>,
): (parameters: Parameters) => Watch<Collected> {
  const { create, fixed, wanted } = options
  let kept: { key: string; capture: Capture<Collected> } | undefined
  let refiltered: typeof kept

  return function useWatch(parameters) {
    const [paused, setPaused] = useState(false)
    const redraw = useRedraw()
    const hasHistory = useHasHistory()
    const filters: Parameters = Object.fromEntries(FILTERS.map((name) => [name, parameters[name]]))
    // A link from an operator opens for a viewer too, who may not search payloads.
    if (useCaller().role !== 'operator') filters.grep = undefined
    const since = hasHistory ? parameters.since || options.since : 'now'
    const key = queryOf({ ...filters, since })
    const selection = selectionOf(filters)
    const isMalformed = hasMisplacedWildcard(selection.topic ?? '')

    const start = (from: string | undefined) =>
      new Capture(create(), from, wanted && ((event) => wanted(event, parameters)))
    function carryOver() {
      const capture = start(undefined)
      const asked = 'tenant' in fixed ? { ...selection, tenant: undefined } : selection
      if (!isMalformed) kept?.capture.copyTo(capture, (event) => isSelected(event, asked))
      return { key, capture }
    }

    if (!kept || kept.key === key || !paused) refiltered = undefined
    else if (refiltered?.key !== key) refiltered = carryOver()
    if (!kept || (kept.key !== key && !paused)) {
      // With history, the proxy has a better answer to the new filter than the page does.
      kept = hasHistory ? { key, capture: start(tapSince(since)) } : carryOver()
    }
    const { capture } = refiltered ?? kept
    const tapped = useTap({ ...filters, ...fixed, present: false }, kept.capture, paused)

    return {
      capture,
      state: paused && isMalformed ? { name: 'rejected', reason: 'the topic filter has a misplaced wildcard' } : tapped,
      since,
      isFiltered: queryOf(filters) !== '',
      isRefiltered: refiltered !== undefined,
      paused,
      setPaused,
      clear() {
        kept = { key, capture: start(undefined) }
        redraw()
      },
      save(events = capture.events()) {
        const { header } = capture
        if (header) saveRecording(header, { ...header.filter, ...selection }, events)
      },
    }
  }
}
