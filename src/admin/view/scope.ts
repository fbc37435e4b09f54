import { HTTPException } from 'hono/http-exception'
import type { TapHub } from '../../observe/tap/hub.ts'
import type { Caller } from '../api-types.ts'
import type { AppSources } from '../sources.ts'

export interface ViewSources extends AppSources {
  hub: TapHub
  /** The name of the token that opened each tap. */
  tapOwners: Map<string, string>
}

export const forbidden = (message: string): HTTPException => new HTTPException(403, { message })

/** Whether something of this tenant, or of none, is the caller's to see. */
export const canSee = (caller: Caller, tenant: string | undefined): boolean =>
  caller.tenant === undefined || caller.tenant === tenant

/** The tenant that a request acts in. The refusal is the same whether or not the tenant that it names exists. */
export function tenantFor(caller: Caller, named: string | undefined): string | undefined {
  if (named !== undefined && !canSee(caller, named)) throw forbidden('this token acts only in its own tenant')
  return caller.tenant ?? named
}

/** The route's role says so too. This holds where a route for viewers calls something that it should not. */
export function requireOperator({ role }: Caller): void {
  if (role !== 'operator') throw forbidden('this needs a token with the role operator')
}
