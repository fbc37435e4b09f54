import { filterProblem } from './validity.ts'

/** A subscription's text, taken apart. `lead + filter` is the whole again. */
export interface SplitFilter {
  /** `$share/GROUP/`, `$queue/`, or empty for a plain subscription. */
  lead: string
  /** The group of a shared subscription; `$queue` for EMQX's short form. */
  share: string | undefined
  filter: string
}

const SHARED = /^(?:\$share\/([^/]*)|\$share|\$queue(?=\/))(?:\/|$)/

export function splitShared(text: string): SplitFilter {
  const found = text.startsWith('$') ? SHARED.exec(text) : null
  if (!found) return { lead: '', share: undefined, filter: text }
  const [lead, group = ''] = found
  return { lead, share: lead === '$queue/' ? '$queue' : group, filter: text.slice(lead.length) }
}

/** Why `text` cannot stand in a SUBSCRIBE, as the end of a sentence; undefined when it can. */
export function subscriptionProblem(text: string): string | undefined {
  const { share, filter } = splitShared(text)
  if (share !== undefined && (filter === '' || !/^[^+#]+$/.test(share))) return 'is not of the form $share/GROUP/FILTER'
  return filterProblem(text)
}
