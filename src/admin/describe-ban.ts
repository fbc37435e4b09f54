// A ban in words, for the commands and the page.
import { word } from '../observe/events/describe.ts'
import type { BanKeys, BanSummary } from './api-types.ts'

export const BAN_KINDS: Record<BanSummary['kind'], string> = {
  ban: 'ban',
  'failed-logins': 'block for failed logins',
  flapping: 'block for flapping',
}

/** `client pump-7 of the tenant acme`, `every client at 10.0.0.0/8` */
export function describeBanned({ clientId, username, tenant, address }: BanKeys): string {
  return [
    clientId === undefined ? 'every client' : `client ${word(clientId)}`,
    username !== undefined && `with the username ${word(username)}`,
    tenant !== undefined && `of the tenant ${word(tenant)}`,
    address !== undefined && `at ${word(address)}`,
  ]
    .filter(Boolean)
    .join(' ')
}
