// A recording's bytes as UTF-8, however it was saved: compressed with gzip, or turned into UTF-16 by a Windows shell.
import { type FileHandle, open } from 'node:fs/promises'
import { pipeline, Readable } from 'node:stream'
import { constants, createGunzip } from 'node:zlib'

type Chunks = AsyncIterable<Buffer>

export interface Source {
  /** Each is valid until the next is taken. */
  chunks: Chunks
  /** Of the file as it is stored. */
  bytesRead(): number
}

const SIGNATURE_SIZE = 2
const CHUNK_SIZE = 65_536

/** In one buffer: a stream would leave as much garbage as a long line has bytes. */
async function* chunksOf(handle: FileHandle): Chunks {
  const buffer = Buffer.allocUnsafeSlow(CHUNK_SIZE)
  try {
    for (;;) {
      const { bytesRead } = await handle.read(buffer, 0, CHUNK_SIZE, null)
      if (bytesRead === 0) return
      yield buffer.subarray(0, bytesRead)
    }
  } finally {
    await handle.close()
  }
}

async function* copied(chunks: Chunks): Chunks {
  for await (const chunk of chunks) yield Buffer.from(chunk)
}

/** Decides by the first bytes what to do with all of them. */
async function* sniffing(chunks: Chunks, choose: (start: Buffer, all: Chunks) => Chunks): Chunks {
  const iterator = chunks[Symbol.asyncIterator]()
  try {
    let start: Buffer = Buffer.alloc(0)
    while (start.length < SIGNATURE_SIZE) {
      const { done, value } = await iterator.next()
      if (done) break
      start = Buffer.concat([start, value])
    }
    const all = async function* (): Chunks {
      yield start
      yield* { [Symbol.asyncIterator]: () => iterator }
    }
    yield* choose(start, all())
  } finally {
    await iterator.return?.()
  }
}

async function* gunzipped(chunks: Chunks): Chunks {
  // With this flush, a compressed file that was cut short gives what it has.
  const gunzip = createGunzip({ finishFlush: constants.Z_SYNC_FLUSH, chunkSize: 65_536 })
  yield* pipeline(Readable.from(copied(chunks), { objectMode: false }), gunzip, () => {})
}

async function* transcoded(chunks: Chunks, encoding: string): Chunks {
  const decoder = new TextDecoder(encoding, { fatal: true })
  for await (const chunk of chunks) yield Buffer.from(decoder.decode(chunk, { stream: true }))
}

function asUtf8([first, second]: Buffer, chunks: Chunks): Chunks {
  // Without a byte-order mark, UTF-16 shows in the zero half of the first character.
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return transcoded(chunks, 'utf-16le')
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return transcoded(chunks, 'utf-16be')
  return chunks
}

/** `-` is the standard input. */
export async function openSource(file: string): Promise<Source> {
  const handle = file === '-' ? undefined : await open(file)
  let read = 0
  const counted = async function* (): Chunks {
    for await (const chunk of handle ? chunksOf(handle) : process.stdin) {
      read += chunk.length
      yield chunk
    }
  }
  const plain = sniffing(counted(), ([first, second], all) =>
    first === 0x1f && second === 0x8b ? gunzipped(all) : all,
  )
  return { chunks: sniffing(plain, asUtf8), bytesRead: () => read }
}
