import { isIP } from 'node:net'
import { z } from 'zod'

const MILLISECONDS: Record<string, number> = { ms: 1, s: 1e3, m: 6e4, h: 36e5, d: 864e5 }
const BYTES: Record<string, number> = {
  B: 1,
  kB: 1e3,
  KB: 1e3,
  KiB: 2 ** 10,
  MB: 1e6,
  MiB: 2 ** 20,
  GB: 1e9,
  GiB: 2 ** 30,
}

function quantity(units: Record<string, number>, error: string) {
  const pattern = new RegExp(`^(\\d+(?:\\.\\d+)?) ?(${Object.keys(units).join('|')})$`)
  return z
    .string({ error })
    .regex(pattern, { error })
    .transform((text) => {
      const [, amount, unit = ''] = pattern.exec(text) ?? []
      return Math.round(Number(amount) * (units[unit] ?? 1))
    })
}

/** In milliseconds, for what no timer waits for. */
export const longDuration = quantity(MILLISECONDS, 'expected a duration such as 500ms, 10s, 5m or 1h')

/**
 * In milliseconds. A bare number is refused: nobody could tell its unit. So is more than a timer can hold, which would
 * fire at once.
 */
export const duration = longDuration
  .refine((milliseconds) => milliseconds <= 24 * 864e5, { error: 'expected a duration of at most 24d' })
  .meta({ title: 'duration' })

const SIZE_ERROR = 'expected a size such as 1024, 256KiB or 16MiB'
/** In bytes. */
export const size = z
  .union([z.int(), quantity(BYTES, SIZE_ERROR)], { error: SIZE_ERROR })
  .refine((bytes) => bytes > 0, { error: 'expected at least 1 byte' })
  .meta({ title: 'size' })

export const count = z.int().positive()

/** The loader makes it absolute. */
export const filePath = z.string().min(1).meta({ title: 'path' })

export const network = z
  .string()
  .refine(
    (text) => {
      const [address = '', bits, ...extra] = text.split('/')
      const family = isIP(address)
      const bitsFit = bits === undefined || (/^\d+$/.test(bits) && Number(bits) <= (family === 4 ? 32 : 128))
      return family !== 0 && bitsFit && extra.length === 0
    },
    { error: 'expected an IP address or a network such as 10.0.0.0/8' },
  )
  .meta({ title: 'network' })

/** One value or a list of them, read as a list. */
export function oneOrMore<T extends z.ZodType>(item: T) {
  return z.union([item, z.array(item).min(1)]).transform((value) => [value].flat() as z.output<T>[])
}

/** The name of an HTTP header or cookie. */
export const httpName = z
  .string()
  .regex(/^[\w!#$%&'*+.^`|~-]+$/, { error: 'expected a name without spaces or separators' })
