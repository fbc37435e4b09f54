import type { Logger } from 'pino'
import type { LoadedConfig } from '../../config/loaded.ts'
import { onFirstUse } from '../../runtime/first-use.ts'
import { ATTRIBUTE_PREFIX, type Variable } from '../template.ts'
import type { AccessList } from './access-list.ts'
import type { ServiceClient, ServiceState } from './service/client.ts'
import type { AclService } from './service/service.ts'

const loadService = onFirstUse(() => import('./service/index.ts'))

/** What the hook works with until the next reload. */
export interface Policy {
  readonly list: AccessList
  /** The attributes that its rules read, and those that its service is told by name. */
  readonly attributes: readonly Variable[]
  readonly service?: AclService
  serviceClient?(state: ServiceState): ServiceClient
}

export function localPolicy(list: AccessList): Policy {
  return { list, attributes: [...list.variables.values()].filter(({ name }) => name.startsWith(ATTRIBUTE_PREFIX)) }
}

/** With `acl.http`, if the config has it. It takes over the answers of `previous`. Throws a ConfigError. */
export async function loadPolicy(
  list: AccessList,
  loaded: LoadedConfig,
  log: Logger,
  previous?: Policy,
): Promise<Policy> {
  const local = localPolicy(list)
  const config = loaded.config.acl?.http
  if (!config) return local
  const { AclService, ServiceClient } = await loadService()
  const service = new AclService(config, loaded, log, previous?.service)
  const told = service.dialect.attributes
  return {
    list,
    attributes: told === 'all' ? local.attributes : [...local.attributes, ...told],
    service,
    serviceClient: (state) => new ServiceClient(service, state),
  }
}
