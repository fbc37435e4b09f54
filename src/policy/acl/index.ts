import type { Client } from '../../chain/client.ts'
import type { Hook } from '../../chain/hook.ts'
import { runInTurns } from '../../runtime/steps.ts'
import { forEachInTurns } from '../../runtime/turns.ts'
import type { BuiltIn, Prepared } from '../built-in.ts'
import { ATTRIBUTE_PREFIX } from '../template.ts'
import { AccessList } from './access-list.ts'
import { DecisionCache, type Policy } from './decision-cache.ts'
import { publishKind, RECEIVE, subscribeKind } from './kinds.ts'

interface State {
  decisions: DecisionCache | undefined
}

function aclHook(list: AccessList, hasSection: boolean): Hook<State> {
  const attributes = [...list.variables.values()].filter(({ name }) => name.startsWith(ATTRIBUTE_PREFIX))
  const policy: Policy = { list, attributes }

  function decisionsOf(client: Client<State>): DecisionCache | undefined {
    if (!hasSection && client.grants === undefined) return undefined
    const { state } = client
    if (!state.decisions?.isCurrent(policy, client)) state.decisions = new DecisionCache(policy, client)
    return state.decisions
  }

  return {
    name: 'acl',
    authPublish: (client, message) =>
      decisionsOf(client)?.cached(client, publishKind(message.qos, message.retain), message.topic),
    authSubscribe: (client, { filter, qos, share }) =>
      decisionsOf(client)?.judge(client, subscribeKind(qos, share !== undefined), filter),
    authDeliver: (client, message) => decisionsOf(client)?.cached(client, RECEIVE, message.topic),
  }
}

export const acl: BuiltIn<State> = (context) => {
  let inForce: { section: unknown; text: string | undefined; hook: Hook<State> | undefined } | undefined

  return (loaded) => {
    const { acl: section, auth } = loaded.config
    const text = section?.file === undefined ? undefined : loaded.readText(section.file, ['acl', 'file'])
    const prepared = (hook: Hook<State> | undefined): Prepared<State> => ({
      hook,
      commit() {
        const changed = inForce?.hook !== undefined && inForce.hook !== hook
        inForce = { section, text, hook }
        if (!changed) return
        // The new rules hold already. This only keeps an idle client from holding the old ones in memory.
        void forEachInTurns(context.clients(), ({ state }) => {
          if (state.decisions) state.decisions = undefined
        })
      },
    })
    const withList = (list: AccessList) => prepared(aclHook(list, section !== undefined))
    // Whatever authenticates may hand out grants, and those hold without an acl section.
    if (!section && !auth && !context.userAuthenticates) return prepared(undefined)
    // At start-up nobody is waiting.
    if (!inForce) return withList(new AccessList(loaded))
    // The loader hands out the very same section for as long as the config is unchanged.
    if (inForce.hook && inForce.section === section && inForce.text === text) return prepared(inForce.hook)
    return runInTurns(AccessList.inSteps(loaded)).then(withList)
  }
}
