import type { ClientRecord } from '../chain/client-record.ts'

const LONGEST_TEXT = 512

/** A device can fill 64 KiB with its id alone. */
export const clipped = (text: string | undefined): string | undefined =>
  text && text.length > LONGEST_TEXT ? `${text.slice(0, LONGEST_TEXT)}…` : text

/** How a line of the log or of the audit log names a client. */
export function clientFields(client: ClientRecord | undefined): object {
  if (!client) return {}
  const { id, username, tenant, peer } = client
  return { clientId: clipped(id), username: clipped(username), tenant: clipped(tenant), address: peer.address }
}
