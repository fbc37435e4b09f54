// Maps a topic prefix both ways: in publishes, wills, filters, deliveries and response topics.
//
//   hooks:
//     - { module: ./hooks/rebase.ts, options: { device: legacy/, broker: devices/ } }
//
// The ACL judges the name that a client uses, and the broker's name still works: write rules for both.
import { defineHook, deny, type Message } from 'mproxy'

interface Options {
  device: string
  broker: string
}

interface State {
  /** The filters with which this connection asked for the broker's own names, and so must get those. */
  direct: Set<string>
}

const MAX_DIRECT_FILTERS = 1000

/** `legacy` moves along with `legacy/…`, since `legacy/#` matches it. An empty prefix does not reach the `$` topics. */
function move(name: string, from: string, to: string): string {
  if (!`${name}/`.startsWith(from) || (from === '' && name.startsWith('$'))) return name
  const moved = `${to}${`${name}/`.slice(from.length)}`.slice(0, -1)
  return to === '' && (moved === '' || moved.startsWith('$')) ? name : moved
}

/** What is left of `filter` below `prefix`; undefined when it matches nothing there. */
function below(filter: string, prefix: string): string | undefined {
  if (prefix.startsWith('$') !== filter.startsWith('$')) return undefined
  let rest = `${filter}/`
  for (const level of prefix.split('/').slice(0, -1)) {
    if (rest === '#/') break
    if (!rest.startsWith('+/') && !rest.startsWith(`${level}/`)) return undefined
    rest = rest.slice(rest.indexOf('/') + 1)
  }
  return rest
}

const matches = (filter: string, topic: string): boolean => ['', '#/'].includes(below(filter, `${topic}/`) ?? 'no')

function moveMessage(message: Message, from: string, to: string): void {
  message.topic = move(message.topic, from, to)
  const { responseTopic } = message.properties
  if (responseTopic) message.properties.responseTopic = move(responseTopic, from, to)
}

export default defineHook<Options, State>(({ device, broker }) => {
  for (const [name, prefix] of Object.entries({ device, broker })) {
    if (typeof prefix !== 'string' || !/^([^+#]*\/)?$/.test(prefix)) {
      throw new Error(`options.${name} must be a prefix that ends in / and has no wildcard, or ""`)
    }
  }
  return {
    name: 'rebase',
    authPublish: (_client, message) => moveMessage(message, device, broker),
    authSubscribe({ state }, subscription) {
      const { filter } = subscription
      subscription.filter = move(filter, device, broker)
      if (subscription.filter !== filter) return
      const [asDevice, asBroker] = [below(filter, device), below(filter, broker)]
      // `#` finds the same messages under either name, as `+/x` does when both prefixes have one level.
      if (asDevice === asBroker) return
      // Otherwise it would have to become two filters, and one alone would miss messages in silence.
      if (asDevice !== undefined && asBroker !== '#/') {
        return deny(`this filter is partly inside ${device}; subscribe to each part by itself`)
      }
      if (asBroker === undefined) return
      state.direct ??= new Set()
      if (state.direct.size >= MAX_DIRECT_FILTERS) return deny('too many filters', { code: 'quota-exceeded' })
      state.direct.add(filter)
    },
    authUnsubscribe({ state }, subscription) {
      state.direct?.delete(subscription.filter)
      subscription.filter = move(subscription.filter, device, broker)
    },
    authDeliver({ state }, message) {
      for (const filter of state.direct ?? []) if (matches(filter, message.topic)) return
      moveMessage(message, broker, device)
    },
  }
})
