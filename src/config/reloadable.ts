import type { Steps } from '../runtime/steps.ts'
import { areEqual } from './large-values.ts'
import type { Config } from './schema/index.ts'

/** The sections, and the keys of other sections, that a reload can change. Everything else needs a restart. */
export const RELOADABLE: readonly string[] = [
  'auth',
  'acl',
  'schemas',
  'limits',
  'decoders',
  'log.level',
  'admin.token',
  'admin.tokens',
  'admin.tenantMetrics',
  'audit.maxSize',
  'audit.usage',
  'record.maxSize',
  'record.keep',
  'record.filter',
]

type Section = Record<string, unknown>

// `tokens: []` closes the API to all, and is how the last token is revoked.
const hasTokens = (admin: Section | undefined): boolean => admin?.token !== undefined || admin?.tokens !== undefined

/** `next`, but with the running value of each key that only a restart can change; and those of them that did change. */
export function* mergeReloadable(running: Config, next: Config): Steps<{ config: Config; kept: string[] }> {
  const kept: string[] = []
  // Without its last token, the admin API would be open to every user of the machine.
  const opensAdmin = hasTokens(running.admin) && !hasTokens(next.admin)

  function* merge(old: Section, fresh: Section, lead: string): Steps<Section> {
    const merged: Section = {}
    for (const key of Object.keys({ ...old, ...fresh })) {
      const path = lead + key
      const hasReloadableKeys = RELOADABLE.some((each) => each.startsWith(`${path}.`))
      if (RELOADABLE.includes(path)) merged[key] = fresh[key]
      else if (hasReloadableKeys && old[key] && fresh[key] && !(path === 'admin' && opensAdmin)) {
        merged[key] = yield* merge(old[key] as Section, fresh[key] as Section, `${path}.`)
      } else {
        merged[key] = old[key]
        if (!(yield* areEqual(old[key], fresh[key]))) kept.push(path)
      }
    }
    return merged
  }

  return { config: (yield* merge(running, next, '')) as Config, kept }
}
