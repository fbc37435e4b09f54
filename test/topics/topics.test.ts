import fc from 'fast-check'
import { expect, test } from 'vitest'
import { contains, overlaps } from '../../src/topics/containment.ts'
import { FilterIndex } from '../../src/topics/filter-index.ts'
import { matches } from '../../src/topics/match.ts'
import { filterOf, matchesByRegExp, nameOf, namesIn, SEEDED, universe } from '../policy/acl/model.ts'

const LEVELS = ['a', 'ab', '', '$s']
const filter = filterOf(LEVELS, 3)
const name = nameOf(LEVELS, 4)
const names = namesIn(universe([...LEVELS, '$other'], 3))

test('a filter matches the names that its regular expression does', () => {
  const property = fc.property(filter, name, (filter, name) => {
    expect([matches(filter, name), contains(filter, name)]).toEqual(Array(2).fill(matchesByRegExp(filter, name)))
  })
  fc.assert(property, { ...SEEDED, numRuns: 3000 })
})

test('containment and overlap are those of the sets of names', () => {
  const property = fc.property(filter, filter, fc.boolean(), (outer, inner, reachesDollar) => {
    const common = names(outer, reachesDollar) & names(inner)
    expect(contains(outer, inner, { reachesDollar })).toBe(common === names(inner))
    expect(overlaps(outer, inner, { reachesDollar })).toBe(common !== 0n)
  })
  fc.assert(property, { ...SEEDED, numRuns: 3000 })
})

test('the index finds the filters that match, in order, and none that was taken out', () => {
  const property = fc.property(fc.array(fc.tuple(filter, fc.boolean()), { maxLength: 30 }), name, (entries, name) => {
    const index = new FilterIndex()
    const removers = entries.map(([filter], position) => index.add(filter, position))
    for (const [position, [, removed]] of entries.entries()) if (removed) removers[position]()
    const kept = entries.flatMap(([filter, removed], position) =>
      !removed && matchesByRegExp(filter, name) ? [position] : [],
    )
    expect(index.match(name)).toEqual(kept)
  })
  fc.assert(property, { ...SEEDED, numRuns: 500 })
})
