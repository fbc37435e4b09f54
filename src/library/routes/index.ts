import type { Client } from '../../chain/client.ts'
import type { Message } from '../../chain/hook.ts'
import { Pattern } from '../typed-topics/pattern.ts'
import { asTopic, isTopic, type Topic } from '../typed-topics/topic.ts'
import { judgeAll, tellAll } from './dispatch.ts'
import { type Route, RouteTable } from './table.ts'
import type { RoutedPhase, RouteOptions, Routes } from './types.ts'

const tables = new WeakMap<object, RouteTable>()

/** A hook that dispatches by topic. It has all four phases from the start, since the chain lists a hook's phases once. */
export function routes<Outer = unknown>({ name }: { name?: string } = {}): Routes<Outer> {
  const table = new RouteTable()

  function add(phase: RoutedPhase, given: Topic | string | undefined, handler: unknown, options: RouteOptions = {}) {
    if (typeof handler !== 'function') throw new TypeError(`the handler of this ${phase} route is not a function`)
    const { skipRetained = false, clears = false, ...others } = options
    const [unknown] = Object.keys(others)
    if (unknown) throw new TypeError(`unknown route option "${unknown}"; use skipRetained or clears`)
    const topic = asTopic(given ?? '#')
    const fallback = given === undefined
    const pattern = fallback ? undefined : new Pattern(topic.pattern)
    const run = handler as Route['handler']
    table.add({ phase, pattern, topic, handler: run, skipRetained, clears, fallback, scope: '' })
    return hook
  }

  /** Its author calls it with a topic and a handler, and the chain with a client and a message. */
  function method(phase: RoutedPhase, dispatch: typeof judgeAll) {
    const index = table.phases[phase]
    return (first: unknown, second: unknown, options?: RouteOptions): unknown => {
      if (typeof second !== 'object' || second === null || typeof first === 'string' || isTopic(first)) {
        return add(phase, (first ?? '') as Topic | string, second, options)
      }
      const message = second as Message
      const found = index.find(message.topic, message.retain)
      return found.length === 0 ? undefined : dispatch(found, first as Client, message)
    }
  }

  const hook: object = {
    name,
    authPublish: method('authPublish', judgeAll),
    authDeliver: method('authDeliver', judgeAll),
    onPublish: method('onPublish', tellAll),
    onDeliver: method('onDeliver', tellAll),
    fallback(phase: RoutedPhase, handler: unknown) {
      if (Object.hasOwn(table.phases, phase)) return add(phase, undefined, handler)
      throw new TypeError(`a fallback is for one of ${Object.keys(table.phases).join(', ')}`)
    },
    mount(prefix: string, inner: object) {
      const mounted = tables.get(inner)
      if (!mounted) throw new TypeError('only what routes() returned can be mounted')
      table.mount(prefix, mounted)
      return hook
    },
    remove(added: unknown) {
      const mounted = tables.get(added as object)
      if (mounted) table.unmount(mounted)
      else
        table.removeWhere(({ topic, pattern, handler }) =>
          [topic, pattern?.text ?? topic, handler].includes(added as Topic),
        )
      return hook
    },
  }
  tables.set(hook, table)
  return hook as Routes<Outer>
}
