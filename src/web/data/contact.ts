// Whether the proxy answers, and its counters. They are cheap, so they are also asked for while the tab is hidden.
import type { Caller, Info, Stats } from '../../admin/api-types.ts'
import { asFailure, ask, token } from './api.ts'
import { delay } from './browser.ts'
import { type Sample, withSample } from './rates.ts'
import { Store, useStore } from './store.ts'

const EVERY_MS = 1000
/** A reload may change the policy. */
const INFO_EVERY_ROUNDS = 10

export type Contact =
  | { name: 'starting' }
  | { name: 'live' }
  | { name: 'unreachable'; since: number }
  | { name: 'needs-token'; wasWrong: boolean }
  | { name: 'forbidden'; reason: string }

export const contact = new Store<Contact>({ name: 'starting' })
export const info = new Store<Info | undefined>(undefined)
export const stats = new Store<Stats | undefined>(undefined)
export const samples = new Store<Sample[]>([])

/** Until the proxy has said who the caller is, the page offers the least. */
export const useCaller = (): Caller => useStore(info)?.caller ?? { name: '', role: 'viewer' }

export const useHasHistory = (): boolean => useStore(info)?.history ?? false

function takeInfo(next: Info): void {
  const { role, tenant } = info.value?.caller ?? next.caller
  // What the page has collected was for another role or tenant, and the reload drops it.
  if (role !== next.caller.role || tenant !== next.caller.tenant) {
    location.reload()
    throw new Error('the page is reloading')
  }
  info.set(next)
}

async function poll(signal: AbortSignal): Promise<void> {
  let before: Stats | undefined
  for (let round = 0; !signal.aborted; round++) {
    try {
      if (!before || round % INFO_EVERY_ROUNDS === 0) takeInfo(await ask<Info>('info'))
      const now = await ask<Stats>('stats')
      if (signal.aborted) return
      samples.set(withSample(samples.value, before, now))
      stats.set(now)
      before = now
      if (contact.value.name !== 'live') contact.set({ name: 'live' })
    } catch (error) {
      if (signal.aborted) return
      before = undefined
      const { status, message } = asFailure(error)
      if (status === 401) {
        contact.set({ name: 'needs-token', wasWrong: token.value !== null })
        return token.set(null)
      }
      if (status === 403) contact.set({ name: 'forbidden', reason: message })
      else if (contact.value.name !== 'unreachable') contact.set({ name: 'unreachable', since: Date.now() })
    }
    await delay(EVERY_MS, signal)
  }
}

let polling = new AbortController()

export function makeContact(): void {
  polling.abort()
  polling = new AbortController()
  void poll(polling.signal)
}

export function signIn(secret: string): void {
  token.set(secret)
  makeContact()
}

/** The reload also drops all the traffic that the page has seen. */
export function signOut(): void {
  token.set(null)
  location.reload()
}
