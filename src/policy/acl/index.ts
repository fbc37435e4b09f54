import type { Client } from '../../chain/client.ts'
import type { Hook } from '../../chain/hook.ts'
import { runInTurns } from '../../runtime/steps.ts'
import { forEachInTurns } from '../../runtime/turns.ts'
import type { BuiltIn, Prepared } from '../built-in.ts'
import { AccessList } from './access-list.ts'
import { type AclVerdict, DecisionCache } from './decision-cache.ts'
import { publishKind, RECEIVE, receiveKind, subscribeKind } from './kinds.ts'
import { loadPolicy, localPolicy, type Policy } from './policy.ts'
import type { AskOptions, ServiceState } from './service/client.ts'

interface State extends ServiceState {
  decisions: DecisionCache | undefined
  /** The broker has not accepted it yet. Kept only with a service. */
  connecting: boolean
}

interface InForce {
  /** All that the policy was made from. */
  sources: unknown[]
  policy: Policy | undefined
  hook: Hook<State> | undefined
}

const IN_BACKGROUND: AskOptions = { background: true }

function decisionsUnder(policy: Policy, client: Client<State>): DecisionCache {
  const { state } = client
  if (!state.decisions?.isCurrent(policy, client)) state.decisions = new DecisionCache(policy, client)
  return state.decisions
}

function localHook(policy: Policy, hasSection: boolean): Hook<State> {
  const decisionsOf = (client: Client<State>) =>
    hasSection || client.grants !== undefined ? decisionsUnder(policy, client) : undefined
  return {
    name: 'acl',
    authPublish: (client, message) =>
      decisionsOf(client)?.cached(client, publishKind(message.qos, message.retain), message.topic),
    authSubscribe: (client, { filter, qos, share }) =>
      decisionsOf(client)?.judge(client, subscribeKind(qos, share !== undefined), filter),
    authDeliver: (client, message) => decisionsOf(client)?.cached(client, RECEIVE, message.topic),
  }
}

function serviceHook(policy: Policy, inForce: () => Policy | undefined): Hook<State> {
  function decide(under: Policy, client: Client<State>, kind: number, topic: string, options?: AskOptions): AclVerdict {
    const decisions = decisionsUnder(under, client)
    const verdict = options ? decisions.judge(client, kind, topic, options) : decisions.cached(client, kind, topic)
    return verdict instanceof Promise ? unlessOutdated(verdict, under, client, kind, topic, options) : verdict
  }

  /** A reload or new grants may come while the service is asked, and a late answer must not overrule them. */
  async function unlessOutdated(
    pending: AclVerdict,
    under: Policy,
    client: Client<State>,
    kind: number,
    topic: string,
    options: AskOptions | undefined,
  ) {
    const { grants } = client
    const epoch = under.service?.epoch
    const verdict = await pending
    const now = inForce() ?? under
    const holds = now === under && now.service?.epoch === epoch && client.grants === grants
    return holds ? verdict : decide(now, client, kind, topic, options)
  }

  return {
    name: 'acl',
    authPublish(client, { qos, retain, topic, will }) {
      // A reload asks about every will at once, which must not crowd out the packets that wait.
      const options = will && !client.state.connecting ? IN_BACKGROUND : undefined
      return decide(policy, client, publishKind(qos, retain), topic, options)
    },
    authSubscribe: (client, { filter, qos, share }) =>
      decide(policy, client, subscribeKind(qos, share !== undefined), filter, { share }),
    authDeliver: (client, message) => decide(policy, client, receiveKind(message.qos, message.retain), message.topic),
    authConnect(client) {
      client.state.connecting = true
    },
    onConnect(client) {
      client.state.connecting = false
    },
  }
}

export const acl: BuiltIn<State> = (context) => {
  let inForce: InForce | undefined

  return (loaded) => {
    const { acl: section, auth } = loaded.config
    const text = section?.file === undefined ? undefined : loaded.readText(section.file, ['acl', 'file'])
    const ca = section?.http?.ca === undefined ? undefined : loaded.readText(section.http.ca, ['acl', 'http', 'ca'])
    const sources = [section, text, ca]
    const prepared = (policy?: Policy, hook?: Hook<State>): Prepared<State> => ({
      hook,
      commit() {
        const changed = inForce?.hook !== undefined && inForce.hook !== hook
        inForce = { sources, policy, hook }
        if (!changed) return
        // The new rules hold already. This only keeps an idle client from holding the old ones in memory.
        void forEachInTurns(context.clients(), ({ state }) => {
          if (state.decisions) state.decisions = undefined
        })
      },
      forget: (client) => policy?.service?.forget(client),
    })
    const withList = (list: AccessList) => {
      if (section?.http) {
        const loading = loadPolicy(list, loaded, context.log, inForce?.policy)
        return loading.then((policy) =>
          prepared(
            policy,
            serviceHook(policy, () => inForce?.policy),
          ),
        )
      }
      const policy = localPolicy(list)
      return prepared(policy, localHook(policy, section !== undefined))
    }
    // Whatever authenticates may hand out grants, and those hold without an acl section.
    if (!section && !auth && !context.userAuthenticates) return prepared()
    // At start-up nobody is waiting.
    if (!inForce) return withList(new AccessList(loaded))
    // The loader hands out the very same section for as long as the config is unchanged.
    const isUnchanged = inForce.sources.every((source, index) => source === sources[index])
    if (inForce.hook && isUnchanged) return prepared(inForce.policy, inForce.hook)
    return runInTurns(AccessList.inSteps(loaded)).then(withList)
  }
}
