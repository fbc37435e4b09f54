import type { Config } from '../config/schema/index.ts'

export const NO_POLICY =
  'no policy is set: without auth, acl, tenants or hooks, mproxy admits every client to every topic'

/** As it is in a file that was left empty by mistake. */
export const hasNoPolicy = ({ auth, acl, tenants, hooks, schemas, limits }: Config): boolean =>
  !auth &&
  !acl &&
  !tenants &&
  !limits.client &&
  !limits.tenant &&
  !limits.plans?.length &&
  hooks.length === 0 &&
  schemas.length === 0
