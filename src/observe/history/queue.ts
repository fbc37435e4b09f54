/** What can be in one Queue at a time. */
export interface Queued<Item> {
  before: Item | undefined
  after: Item | undefined
}

/** A doubly linked list whose items hold the links, so that moving one allocates nothing. */
export class Queue<Item extends Queued<Item>> {
  first: Item | undefined
  size = 0
  #last: Item | undefined

  push(item: Item): void {
    item.before = this.#last
    if (this.#last) this.#last.after = item
    else this.first = item
    this.#last = item
    this.size++
  }

  remove(item: Item): void {
    const { before, after } = item
    if (before) before.after = after
    else this.first = after
    if (after) after.before = before
    else this.#last = before
    item.before = item.after = undefined
    this.size--
  }
}
