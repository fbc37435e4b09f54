// Estimates, from above, how far a regular expression can backtrack. A match cannot be interrupted cheaply, so only
// strings on which it is certain to be quick are matched without a timeout.

/** A set of characters: a bit for each of ASCII, one for all others, and one for the end of the pattern. */
type Characters = bigint
const NOT_ASCII = 1n << 128n
const END = 1n << 129n

/** About half a millisecond. */
const MAX_STEPS = 300_000
const MAX_PATTERN_LENGTH = 2000

interface Part {
  first: Characters
  canBeEmpty: boolean
  /** In how many ways it can match, within `length` characters, and leave a character that is in `next`. */
  ways(next: Characters, length: number): number
}

const TOKEN =
  /\\[pPu]\{[^}]*\}|\\u\w{4}|\\x\w\w|\\c\w|\\.|\[(?:\\.|[^\]\\])*\]|\(\?(?::|<[^=!][^>]*>)?|\{[\d,]+\}\??|[*+?]\??|./gsu
/** Lookarounds, modifiers and backreferences. */
const UNPREDICTABLE = /^(?:\(\?$|\\[1-9k])/
/** Characters beyond the basic plane, when escaped as two halves, would be read as two parts. */
const SURROGATE = /\\ud[89ab]/i
const ASSERTION = /^(?:[$^]|\\[bB])$/
const MAY_MATCH_NOT_ASCII = /^\.$|^\[\^|\\[sSWDpPux]|[^ -~]/

const EMPTY: Part = { first: 0n, canBeEmpty: true, ways: () => 1 }
const startOf = (part: Part, next: Characters): Characters => (part.canBeEmpty ? part.first | next : part.first)

function character(token: string): Part {
  const expression = new RegExp(token, 'u')
  let first = MAY_MATCH_NOT_ASCII.test(token) ? NOT_ASCII : 0n
  for (let code = 0; code < 128; code++) if (expression.test(String.fromCharCode(code))) first |= 1n << BigInt(code)
  return { first, canBeEmpty: false, ways: () => 1 }
}

const sequence = (head: Part, tail: Part): Part => ({
  first: startOf(head, tail.first),
  canBeEmpty: head.canBeEmpty && tail.canBeEmpty,
  ways: (next, length) => head.ways(startOf(tail, next), length) * tail.ways(next, length),
})

const choice = (left: Part, right: Part): Part => ({
  first: left.first | right.first,
  canBeEmpty: left.canBeEmpty || right.canBeEmpty,
  ways(next, length) {
    const [a, b] = [left.ways(next, length), right.ways(next, length)]
    return startOf(left, next | END) & startOf(right, next | END) ? a + b : Math.max(a, b)
  },
})

function repeat(part: Part, quantifier: string): Part {
  const bounds = { '*': '0,', '+': '1,', '?': '0,1' }[quantifier.charAt(0)] ?? quantifier.replace(/[{}?]/g, '')
  const [min = 0, max = min] = bounds.split(',').map((bound) => (bound === '' ? Infinity : Number(bound)))
  return {
    first: part.first,
    canBeEmpty: min === 0 || part.canBeEmpty,
    ways(next, length) {
      const times = Math.min(max, part.canBeEmpty ? min + length : length)
      const each = part.ways(max > 1 ? part.first | next : next, length) + (part.canBeEmpty ? 1 : 0)
      const stops = part.first & next ? Math.max(1, times - min + 1) : 1
      return each ** times * stops
    },
  }
}

/** Takes tokens up to the end of the group, and returns its alternatives. */
function parse(tokens: string[]): Part[] {
  const alternatives: Part[][] = [[]]
  for (let token = tokens.shift(); token !== undefined && token !== ')'; token = tokens.shift()) {
    const parts = alternatives.at(-1) as Part[]
    if (token === '|') alternatives.push([])
    else if (token.startsWith('(')) parts.push(parse(tokens).reduce(choice))
    else if (/^[*+?{]/.test(token)) parts.push(repeat(parts.pop() ?? EMPTY, token))
    else parts.push(ASSERTION.test(token) ? EMPTY : character(token))
  }
  return alternatives.map((parts) => parts.reduce(sequence, EMPTY))
}

/** The length up to which any string is matched quickly; -1 if there is none. `pattern` is valid under the `u` flag. */
export function safeLength(pattern: string): number {
  if (pattern.length > MAX_PATTERN_LENGTH || SURROGATE.test(pattern)) return -1
  const tokens: string[] = pattern.match(TOKEN) ?? []
  if (tokens.some((token) => UNPREDICTABLE.test(token))) return -1
  const stepsPerCharacter = 1 + tokens.length / 16
  const alternatives = parse(tokens)
  const whole = alternatives.reduce(choice)
  const anchored = alternatives.length === 1 && pattern.startsWith('^')
  const steps = (length: number) => whole.ways(END, length) * (length + 1) ** (anchored ? 1 : 2) * stepsPerCharacter
  let [safe, unsafe] = [-1, MAX_STEPS]
  while (unsafe - safe > 1) {
    const middle = (safe + unsafe) >> 1
    if (steps(middle) <= MAX_STEPS) safe = middle
    else unsafe = middle
  }
  return safe
}
