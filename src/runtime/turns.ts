/** How long one piece of work keeps the event loop before it lets the others run. */
export const TURN_MS = 5

const nextTurn = (): Promise<void> => new Promise((resolve) => setImmediate(resolve))

/** Splits long work into turns: `if (turn.over) await turn.next()`. */
export class Turn {
  #began = performance.now()

  get over(): boolean {
    return performance.now() - this.#began >= TURN_MS
  }

  /** Resolves after the event loop has served its sockets. */
  async next(): Promise<void> {
    await nextTurn()
    this.#began = performance.now()
  }
}

/** Visits each item, in turns. The first turn runs before this returns. */
export async function forEachInTurns<Item>(items: Iterable<Item>, visit: (item: Item) => void): Promise<void> {
  const turn = new Turn()
  for (const item of items) {
    visit(item)
    if (turn.over) await turn.next()
  }
}
