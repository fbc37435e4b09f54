import type { Refusal } from './refusal.ts'

const counts = new WeakMap<Refusal, number>()

/**
 * A message is refused for good when it keeps getting a "not now" from a hook that passes others. A built-in that also
 * passes messages without its service, by a rule or from a cache, says here how many answers the service itself has given.
 */
export function withAnswerCount(notNow: Refusal, answers: number): Refusal {
  counts.set(notNow, answers)
  return notNow
}

export const answerCountOf = (notNow: Refusal): number | undefined => counts.get(notNow)
