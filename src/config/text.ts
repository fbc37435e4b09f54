import { isUtf8 } from 'node:buffer'
import { StringDecoder } from 'node:string_decoder'
import { runAtOnce, type Steps } from '../runtime/steps.ts'
import { ConfigError } from './problem.ts'

type Encoding = 'utf-8' | 'utf-16le' | 'utf-16be'

function encodingOf(bytes: Uint8Array): Encoding {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le'
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return 'utf-16be'
  // Without a byte-order mark, UTF-16 shows in the zero half of each ASCII character.
  const start = bytes.subarray(0, 1024)
  const zerosAt = (parity: number): number => start.filter((byte, at) => byte === 0 && at % 2 === parity).length
  const [even, odd] = [zerosAt(0), zerosAt(1)]
  if (Math.abs(even - odd) * 8 <= start.length) return 'utf-8'
  return odd > even ? 'utf-16le' : 'utf-16be'
}

const CHUNK = 128 * 1024

function* decode(bytes: Uint8Array, encoding: Encoding): Steps<string> {
  const decoder = new StringDecoder(encoding === 'utf-8' ? 'utf8' : 'utf16le')
  const size = encoding === 'utf-8' ? bytes.length : bytes.length - (bytes.length % 2)
  // Files that were joined with `cat` have a mark at the start of each part.
  const tidy = (lines: string) => lines.replace(/\r\n?/g, '\n').replace(/^\ufeff+/gm, '')
  const parts: string[] = []
  let unfinishedLine = ''
  for (let at = 0; at < size; at += CHUNK) {
    const chunk = Buffer.from(bytes.subarray(at, Math.min(at + CHUNK, size)))
    const text = decoder.write(encoding === 'utf-16be' ? chunk.swap16() : chunk)
    const end = text.lastIndexOf('\n') + 1
    if (end > 0) parts.push(tidy(unfinishedLine + text.slice(0, end)))
    unfinishedLine = end > 0 ? text.slice(end) : unfinishedLine + text
    if (at > 0) yield
  }
  return [...parts, tidy(unfinishedLine + decoder.end())].join('')
}

const DER = { integer: 0x02, sequence: 0x30 }

const DER_ADVICE =
  'the file is binary DER or PKCS #12; convert it to PEM, as with "openssl x509 -inform DER -in FILE" ' +
  '(for a CRL, openssl crl; for a key, openssl pkey; for a .p12 or .pfx, openssl pkcs12)'

/** A certificate, CRL or key is one sequence, which begins with another or with a version. No text begins so. */
function isDer(bytes: Uint8Array): boolean {
  const [tag, length = 0] = bytes
  if (tag !== DER.sequence || length > 0x84) return false
  if (length < 0x80) return length === bytes.length - 2 && bytes[2] === DER.integer
  const first = bytes[2 + (length & 0x7f)]
  return first === DER.sequence || first === DER.integer
}

/**
 * The text of a file as people save them: UTF-8 or UTF-16, without its byte-order mark, and with `\n` for each line end.
 * A legacy code page is a ConfigError, since a guess at which one would change a name or a password in silence.
 */
export function decodeText(bytes: Uint8Array, file: string): string {
  return runAtOnce(decodeInSteps(bytes, file))
}

export function* decodeInSteps(bytes: Uint8Array, file: string): Steps<string> {
  if (isDer(bytes)) throw new ConfigError({ place: { file }, message: DER_ADVICE })
  const encoding = encodingOf(bytes)
  const text = yield* decode(bytes, encoding)
  const errorAt = (offset: number, message: string): ConfigError => {
    const lines = text.slice(0, offset).split('\n')
    return new ConfigError({ place: { file, line: lines.length, column: (lines.at(-1)?.length ?? 0) + 1 }, message })
  }
  if (text.includes('\0')) {
    throw errorAt(text.indexOf('\0'), 'the file holds a NUL, so it is binary or in UTF-32; save it as UTF-8 text')
  }
  if (encoding === 'utf-8' && !isUtf8(bytes)) {
    const cause = 'this is not UTF-8: the file seems to be in a legacy code page, such as Windows-1252 or Latin-1'
    throw errorAt(text.indexOf('\ufffd'), `${cause}; save it as UTF-8`)
  }
  if (encoding !== 'utf-8' && bytes.length % 2 === 1) {
    throw errorAt(text.length, 'the file is in UTF-16, but ends in half a character; save it as UTF-8')
  }
  return text
}
