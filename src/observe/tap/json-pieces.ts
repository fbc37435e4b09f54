const TEXT_SLICE = 8192
/** A multiple of 3, so that the slices' base64 can be joined. */
const BYTES_SLICE = 3 * 2 ** 15

/** The JSON of plain data, in pieces that are each quick to make. A Buffer is written as a string of base64. */
export function* jsonPieces(value: unknown): Generator<string> {
  if (Buffer.isBuffer(value)) {
    yield '"'
    for (let at = 0; at < value.length; at += BYTES_SLICE) yield value.toString('base64', at, at + BYTES_SLICE)
    yield '"'
  } else if (typeof value === 'string' && value.length > TEXT_SLICE) {
    // A surrogate pair that is cut becomes two escapes, which read back as the pair.
    yield '"'
    for (let at = 0; at < value.length; at += TEXT_SLICE)
      yield JSON.stringify(value.slice(at, at + TEXT_SLICE)).slice(1, -1)
    yield '"'
  } else if (Array.isArray(value)) {
    yield '['
    for (let index = 0; index < value.length; index++) {
      if (index > 0) yield ','
      yield* jsonPieces(value[index])
    }
    yield ']'
  } else if (typeof value === 'object' && value !== null) {
    let lead = '{'
    for (const [key, field] of Object.entries(value)) {
      if (field === undefined) continue
      yield `${lead}${JSON.stringify(key)}:`
      yield* jsonPieces(field)
      lead = ','
    }
    yield lead === '{' ? '{}' : '}'
  } else yield JSON.stringify(value) ?? 'null'
}
