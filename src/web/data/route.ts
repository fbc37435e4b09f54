// The view and its filters are in the URL's fragment, so that they can be bookmarked, and no server is sent them.
import { Store } from './store.ts'

export type Parameters = Record<string, string | undefined>

export function queryOf(parameters: Record<string, string | number | boolean | undefined>): string {
  const given = Object.entries(parameters).filter(([, value]) => value !== undefined && value !== '')
  return given.length === 0 ? '' : `?${new URLSearchParams(given.map(([name, value]) => [name, String(value)]))}`
}

export const linkTo = (view: string, parameters: Parameters = {}): string => `#/${view}${queryOf(parameters)}`

/** Devices without an id are told apart by their usernames. */
export const timelineLink = (device: { id: string; tenant?: string; username?: string }, more?: Parameters): string =>
  linkTo('timeline', {
    clientId: device.id,
    tenant: device.tenant,
    username: device.id ? undefined : device.username,
    ...more,
  })

function read(): { view: string; parameters: Parameters } {
  const [, view = '', query] = /^#\/(\w*)(.*)/.exec(location.hash) ?? []
  return { view, parameters: Object.fromEntries(new URLSearchParams(query)) }
}

export const route = new Store(read())
addEventListener('hashchange', () => route.set(read()))

/** Changes some parameters of the view, without a step in the history. */
export function refine(changes: Parameters): void {
  const { view, parameters } = route.value
  history.replaceState(null, '', linkTo(view, { ...parameters, ...changes }))
  route.set(read())
}
