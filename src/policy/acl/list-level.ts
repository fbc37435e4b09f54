// A level of a rule's topic that holds `[*]`. Each level is matched by itself, so the lists of a topic never multiply.
import { type Identity, itemsOf, type Template, textOf, type Variable } from '../template.ts'
import { spend } from '../work-limit.ts'

// A device can make its id 64 KiB long, which includes scans many times faster than a regular expression does.
export const hasWildcard = (value: string): boolean => value.includes('+') || value.includes('#')

/** Whether a variable's value stays one plain level of a topic. */
export const fitsInLevel = (value: string): boolean => value[0] !== '$' && !value.includes('/') && !hasWildcard(value)

export const isList = (part: string | Variable): part is Variable => typeof part !== 'string' && part.each === true

export interface Choices {
  /** For each part of the level, the texts that it may be. */
  readonly texts: readonly (readonly string[])[]
  /** Whether a value was left out, since it cannot stand in a topic. */
  readonly unusable: boolean
}

export function choicesOf(level: Template, identity: Identity): Choices {
  let unusable = false
  const texts = level.map((part) => {
    if (typeof part === 'string') return [part]
    const usable: string[] = []
    for (const item of part.each ? itemsOf(part, identity) : [part.read(identity)]) {
      const text = textOf(item)
      spend(100 + (text?.length ?? 0))
      if (text && fitsInLevel(text)) usable.push(text)
      else unusable = true
    }
    return usable
  })
  return { texts, unusable }
}

/** Whether one choice for each part spells `text`. */
export function spells({ texts }: Choices, text: string): boolean {
  let ends = new Set([0])
  for (const choices of texts) {
    const starts = ends
    ends = new Set()
    for (const start of starts) {
      for (const choice of choices) {
        spend(30 + choice.length)
        if (text.startsWith(choice, start)) ends.add(start + choice.length)
      }
    }
  }
  return ends.has(text.length)
}
