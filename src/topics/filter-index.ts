interface Entry<T> {
  value: T
  order: number
}

class Branch<T> {
  readonly children = new Map<string, Branch<T>>()
  entries: Entry<T>[] = []
}

/** Values filed under topic filters. Finding those for a topic costs by its depth, not by how many there are. */
export class FilterIndex<T> {
  readonly #root = new Branch<T>()
  #added = 0

  /** Returns a function that takes the value out again. */
  add(filter: string, value: T): () => void {
    const levels = filter.split('/')
    const entry = { value, order: this.#added++ }
    let branch = this.#root
    for (const level of levels) {
      const child = branch.children.get(level) ?? new Branch<T>()
      branch.children.set(level, child)
      branch = child
    }
    branch.entries.push(entry)
    return () => prune(this.#root, levels, entry)
  }

  /** The values whose filters match `name`, in the order they were added. */
  match(name: string): T[] {
    const found: Entry<T>[] = []
    collect(this.#root, name, 0, found)
    if (found.length > 1) found.sort((a, b) => a.order - b.order)
    return found.map((entry) => entry.value)
  }
}

function collect<T>(branch: Branch<T>, name: string, from: number, found: Entry<T>[]): void {
  const wildcardsApply = from > 0 || !name.startsWith('$')
  const rest = wildcardsApply ? branch.children.get('#') : undefined
  if (rest) for (const entry of rest.entries) found.push(entry)
  if (from > name.length) {
    for (const entry of branch.entries) found.push(entry)
    return
  }
  const slash = name.indexOf('/', from)
  const end = slash === -1 ? name.length : slash
  const exact = branch.children.get(name.slice(from, end))
  if (exact) collect(exact, name, end + 1, found)
  const any = wildcardsApply ? branch.children.get('+') : undefined
  if (any) collect(any, name, end + 1, found)
}

function prune<T>(branch: Branch<T>, [level, ...deeper]: string[], entry: Entry<T>): void {
  if (level === undefined) {
    branch.entries = branch.entries.filter((other) => other !== entry)
    return
  }
  const child = branch.children.get(level)
  if (!child) return
  prune(child, deeper, entry)
  if (child.entries.length === 0 && child.children.size === 0) branch.children.delete(level)
}
