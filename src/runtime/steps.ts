import { Turn } from './turns.ts'

/** Long work that yields wherever it may pause. Start-up and the commands run it at once; a reload runs it in turns. */
export type Steps<Result = void> = Generator<void, Result, void>

export function runAtOnce<Result>(steps: Steps<Result>): Result {
  for (;;) {
    const { done, value } = steps.next()
    if (done) return value
  }
}

export async function runInTurns<Result>(steps: Steps<Result>): Promise<Result> {
  for (const turn = new Turn(); ; ) {
    const { done, value } = steps.next()
    if (done) return value
    if (turn.over) await turn.next()
  }
}

export function* mapInSteps<Item, Result>(
  items: readonly Item[],
  map: (item: Item, index: number) => Result,
): Steps<Result[]> {
  const results = new Array<Result>(items.length)
  for (let index = 0; index < items.length; index++) {
    results[index] = map(items[index] as Item, index)
    if (index % 32 === 31) yield
  }
  return results
}
