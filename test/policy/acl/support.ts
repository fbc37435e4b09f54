import { join } from 'node:path'
import { loadConfig } from '../../../src/config/load.ts'
import { AccessList } from '../../../src/policy/acl/access-list.ts'
import { folderWith } from '../../support/programs.ts'

export const someone = (identity = {}) => ({
  id: 'c',
  username: undefined,
  tenant: undefined,
  attributes: {},
  address: '192.0.2.1',
  ...identity,
})

/** The path of an mproxy.yaml, given as text or as values, with `files` beside it. */
export function configFile(config, files = {}) {
  const text = typeof config === 'string' ? config : JSON.stringify(config)
  return join(folderWith({ ...files, 'mproxy.yaml': text }), 'mproxy.yaml')
}

export const load = (config, files?) => loadConfig({ file: configFile(config, files), env: {} })

/** An access list of these values, with `file` as the text of its Mosquitto file. */
export function accessList(acl, file?) {
  const loaded = loadConfig({ values: { acl: file === undefined ? acl : { ...acl, file: 'mosquitto.acl' } } })
  return new AccessList({ ...loaded, readText: () => file })
}
