const EDGES = [0, 1, 2, 0x0a, 0x0d, 0x20, 0x23, 0x2b, 0x2f, 0x7f, 0x80, 0xc0, 0xc2, 0xed, 0xfe, 0xff]

function mutateOnce(random, bytes) {
  const at = random.below(bytes.length + 1)
  const span = 1 + random.below(random.pick([1, 4, 30]))
  const splice = (count, inserted) =>
    Buffer.concat([bytes.subarray(0, at), Buffer.from(inserted), bytes.subarray(at + count)])
  const from = random.below(bytes.length)
  return random.pick([
    () => splice(1, [bytes[at] ^ (1 << random.below(8))]),
    () => splice(1, [bytes[at] + random.pick([-1, 1])]),
    () => splice(1, [random.pick(EDGES)]),
    () => splice(0, [random.pick(EDGES)]),
    () => splice(span, random.bytes(span)),
    () => splice(span, []),
    () => splice(0, bytes.subarray(from, from + span)),
    () => bytes.subarray(0, at),
  ])()
}

/** The bytes after a few small changes. */
export function mutate(random, bytes) {
  let result = bytes
  for (let count = random.pick([1, 1, 2, 5]); count > 0; count--) result = mutateOnce(random, result)
  return result
}

/** What `read` returns, or undefined where it throws an error of the one kind that it may. */
export function unlessRefused(Refusal, read) {
  try {
    return read()
  } catch (error) {
    if (error instanceof Refusal) return undefined
    throw error
  }
}
