// The counts as a list of topics with variables, without those variables that were a coincidence.

import { ACTIONS, type Action, type ClientGroup } from './client-groups.ts'
import type { Field, Usage } from './client-set.ts'
import type { Counts } from './counts.ts'
import { CLIENT_ID, hasDigit, TENANT, USERNAME } from './names.ts'
import { groupsOf, VARIES } from './topic-tree.ts'

/** One group's use of one topic. */
export interface Shape {
  action: Action
  topic: string
  /** A `+` in it is ours, and not a client's. */
  widened: boolean
  clientGroup: ClientGroup
  usage: Usage
}

const VARIABLES = new Map<string, Field>([
  [CLIENT_ID, 'id'],
  [USERNAME, 'username'],
  [TENANT, 'tenant'],
])

const placeOf = (topic: string, start: number): string => `${start} ${topic}`

/** Each variable of a topic. Its `place` is the same only in the very same topic. */
function variablesIn(topic: string) {
  return [...topic.matchAll(/\$\{\w+\}/g)].map(({ 0: text, index }) => ({
    field: VARIABLES.get(text) as Field,
    start: index,
    end: index + text.length,
    place: placeOf(topic, index),
  }))
}

export function shapesOf(counts: Counts): Shape[] {
  counts.generalize()
  const shapes: Shape[] = []
  for (const clientGroup of counts.clientGroups.all()) {
    for (const action of ACTIONS) {
      clientGroup.topics[action].each((usage, levels) => {
        const topic = levels.join('/').replaceAll(VARIES, '+')
        shapes.push({ action, topic, widened: levels.includes(VARIES), clientGroup, usage })
      })
    }
  }
  dropCoincidences(shapes)
  return groupsOf(shapes, ({ clientGroup }) => clientGroup).flatMap((ofClientGroup) =>
    groupsOf(ofClientGroup, shapeKey).map(joined),
  )
}

export const shapeKey = ({ action, topic }: Pick<Shape, 'action' | 'topic'>): string => `${action} ${topic}`

function joined([first, ...others]: [Shape, ...Shape[]]): Shape {
  for (const { usage, widened } of others) {
    first.usage.absorb(usage)
    first.widened ||= widened
  }
  return first
}

/**
 * A variable is believed where two names have stood in its place, in topics that are otherwise alike to their end. A lone
 * name is believed only if it has a number in it, and no other client uses the very same topic.
 */
function dropCoincidences(shapes: Shape[]): void {
  const SEVERAL = undefined
  const seen = new Map<string, string | typeof SEVERAL>()
  for (const { topic, usage } of shapes) {
    for (const { field, place } of variablesIn(topic)) {
      const name = usage.only(field)
      seen.set(place, !seen.has(place) || seen.get(place) === name ? name : SEVERAL)
    }
  }
  const used = new Set(shapes.map(shapeKey))
  for (const shape of shapes) {
    // From the end, so that the places of the others hold.
    for (const { start, end, place } of variablesIn(shape.topic).reverse()) {
      const name = seen.get(place)
      // With a later coincidence spelled out, the topic may have become one that others share.
      const now = placeOf(shape.topic, start)
      if (name === SEVERAL || (seen.has(now) && seen.get(now) === SEVERAL)) continue
      const topic = shape.topic.slice(0, start) + name + shape.topic.slice(end)
      if (!hasDigit(name) || used.has(shapeKey({ action: shape.action, topic }))) shape.topic = topic
    }
  }
}
