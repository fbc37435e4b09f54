import type { PublishEvent, TapEvent } from '../../observe/events/types.ts'
import type { Collector } from './capture.ts'
import { MOST_WEIGHT } from './recent.ts'
import { atBroker } from './sides.ts'

export const MOST_NODES = 10_000
const MOST_LEVELS = 16
/** A small tree shows whole. The branches of a large one start closed. */
const OPEN_UP_TO_NODES = 150

const { compare } = new Intl.Collator('en', { numeric: true })

export interface TopicNode {
  id: number
  name: string
  level: number
  parent?: TopicNode
  children: Map<string, TopicNode>
  /** The children by name, until one is added. */
  sorted?: TopicNode[]
  open: boolean
  /** These three count what is below the node too. */
  topics: number
  published: number
  delivered: number
  last?: PublishEvent
  weight: number
}

export const topicOf = ({ parent, name }: TopicNode): string => (parent?.parent ? `${topicOf(parent)}/${name}` : name)

const isDeliveryOf = (publish: PublishEvent, event: PublishEvent): boolean =>
  publish.direction === 'up' && event.direction === 'down' && atBroker(publish).payload === atBroker(event).payload

function levelsOf(topic: string): string[] {
  const levels = topic.split('/')
  const rest = levels.splice(MOST_LEVELS - 1)
  return rest.length > 0 ? [...levels, rest.join('/')] : levels
}

/** The topics as the broker has them, which is the one namespace that all tenants share. */
export class TopicTree implements Collector {
  #nodes = 0
  #weight = 0
  readonly root = this.#create('')
  /** Messages for which there was no room. */
  leftOut = 0

  take(event: TapEvent, weight: number): void {
    if (event.type !== 'publish' || (event.direction === 'up' && event.outcome === 'dropped')) return
    const leaf = this.#place(atBroker(event).topic, weight)
    if (!leaf) {
      this.leftOut++
      return
    }
    for (let node: TopicNode | undefined = leaf; node; node = node.parent) {
      node[event.direction === 'up' ? 'published' : 'delivered']++
      if (!leaf.last) node.topics++
    }
    // Who published a value says more than who got it last.
    if (leaf.last && isDeliveryOf(leaf.last, event)) return
    this.#weight += weight - leaf.weight
    leaf.weight = weight
    leaf.last = event
  }

  find(topic: string): TopicNode | undefined {
    return levelsOf(topic).reduce<TopicNode | undefined>((node, name) => node?.children.get(name), this.root)
  }

  /** The nodes whose parents are all open, from top to bottom. */
  rows(parent = this.root, rows: TopicNode[] = []): TopicNode[] {
    parent.sorted ??= [...parent.children.values()].sort((a, b) => compare(a.name, b.name))
    for (const node of parent.sorted) {
      rows.push(node)
      if (node.open) this.rows(node, rows)
    }
    return rows
  }

  setAllOpen(open: boolean, parent = this.root): void {
    for (const node of parent.children.values()) {
      node.open = open
      this.setAllOpen(open, node)
    }
  }

  /** The topic's node, made if need be. Undefined where there is no room for it, or for its new value. */
  #place(topic: string, weight: number): TopicNode | undefined {
    const levels = levelsOf(topic)
    let node = this.root
    for (const name of levels) {
      const child = node.children.get(name)
      if (!child) break
      node = child
    }
    const missing = levels.slice(node.level)
    // A level's name may keep the whole topic in memory, after the event that brought it is gone.
    const growth = missing.length > 0 ? weight + topic.length : weight - node.weight
    if (this.#nodes + missing.length > MOST_NODES || this.#weight + growth > MOST_WEIGHT) return undefined
    if (missing.length > 0) this.#weight += topic.length
    return missing.reduce((parent, name) => this.#create(name, parent), node)
  }

  #create(name: string, parent?: TopicNode): TopicNode {
    const id = this.#nodes++
    const level = parent ? parent.level + 1 : 0
    const counts = { topics: 0, published: 0, delivered: 0, weight: 0 }
    const node: TopicNode = { id, name, level, parent, children: new Map(), open: id < OPEN_UP_TO_NODES, ...counts }
    if (parent) {
      parent.children.set(name, node)
      parent.sorted = undefined
    }
    return node
  }
}
