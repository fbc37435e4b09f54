import { gunzipSync, inflateSync } from 'node:zlib'
import { MOST_BYTES } from './values.ts'

export const isGzip = (bytes: Buffer): boolean => bytes[0] === 0x1f && bytes[1] === 0x8b && bytes[2] === 8

export function unpack(bytes: Uint8Array, method: 'gzip' | 'deflate' = 'gzip'): Buffer {
  try {
    return (method === 'gzip' ? gunzipSync : inflateSync)(bytes, { maxOutputLength: MOST_BYTES })
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException
    if (code === 'ERR_BUFFER_TOO_LARGE') throw new Error(`it unpacks to more than ${MOST_BYTES / 2 ** 20} MiB`)
    throw new Error(`it is not valid ${method}: ${message}`)
  }
}
