import type { Chain } from '../../chain/chain.ts'
import type { Client } from '../../chain/client.ts'
import type { Hook } from '../../chain/hook.ts'

/**
 * Lets a test stand in for the identity provider. `attributesOf` gives the attributes of a client that counts as logged in,
 * and `auth` is not asked about that one. Without an `auth` section, what is in its place still is.
 */
export function admitByAttributes(
  chain: Chain,
  slot: number,
  hasAuth: boolean,
  attributesOf: (client: Client) => Record<string, unknown> | undefined,
): void {
  const steps = Object.values(chain.steps).flat()
  const hook: Hook = Object.fromEntries(
    steps.filter((step) => step.slot === slot).map(({ phase, run }) => [phase, run]),
  )
  chain.replace(slot, {
    ...hook,
    authConnect(client) {
      const attributes = attributesOf(client)
      if (attributes) client.attributes = { ...attributes }
      return attributes && hasAuth ? undefined : hook.authConnect?.(client)
    },
  })
}
