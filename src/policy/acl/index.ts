import type { Client } from '../../chain/client.ts'
import type { Hook } from '../../chain/hook.ts'
import type { BuiltIn } from '../built-in.ts'
import { ATTRIBUTE_PREFIX } from '../template.ts'
import { AccessList } from './access-list.ts'
import { publishKind, RECEIVE, subscribeKind } from './kinds.ts'
import { type Policy, Standing } from './standing.ts'

interface State {
  standing: Standing | undefined
}

function aclHook(list: AccessList, hasSection: boolean): Hook<State> {
  const attributes = [...list.variables.values()].filter(({ name }) => name.startsWith(ATTRIBUTE_PREFIX))
  const policy: Policy = { list, attributes }

  function standingOf(client: Client<State>): Standing | undefined {
    if (!hasSection && client.grants === undefined) return undefined
    const { state } = client
    if (!state.standing?.isCurrent(policy, client)) state.standing = new Standing(policy, client)
    return state.standing
  }

  return {
    name: 'acl',
    authPublish: (client, message) =>
      standingOf(client)?.recall(client, publishKind(message.qos, message.retain), message.topic),
    authSubscribe: (client, { filter, qos, share }) =>
      standingOf(client)?.judge(client, subscribeKind(qos, share !== undefined), filter),
    authDeliver: (client, message) => standingOf(client)?.recall(client, RECEIVE, message.topic),
  }
}

export const acl: BuiltIn<State> = (context) => (loaded) => {
  const { acl: section, auth } = loaded.config
  // Whatever authenticates may hand out grants, and those hold without an acl section.
  if (!section && !auth && !context.userAuthenticates) return {}
  return {
    hook: aclHook(new AccessList(loaded), section !== undefined),
    commit() {
      // An idle client would otherwise keep the old rules in memory.
      for (const { state } of context.clients()) if (state.standing) state.standing = undefined
    },
  }
}
