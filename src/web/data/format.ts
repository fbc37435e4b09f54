import { formatSize } from '../../runtime/text/quantities.ts'

const whole = new Intl.NumberFormat('en', { maximumFractionDigits: 0 })
const compact = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 })

export const formatCount = (count: number): string => whole.format(count)

export const formatCompact = (count: number): string => compact.format(count).replace('K', 'k')

export const formatRate = (rate: number): string => (rate > 0 && rate < 0.95 ? rate.toFixed(1) : whole.format(rate))

export const formatByteRate = (rate: number): string => `${formatSize(rate)}/s`

export const formatClock = (time: number): string => new Date(time).toTimeString().slice(0, 8)

export const formatInstant = (time: number): string =>
  `${formatClock(time)}.${String(Math.floor(time % 1000)).padStart(3, '0')}`

export const formatDate = (time: number): string => new Date(time).toLocaleString('sv')

export const isToday = (time: number): boolean => new Date(time).toDateString() === new Date().toDateString()

/** Such as `12-24`. */
export const formatDay = (time: number): string => formatDate(time).slice(5, 10)

/** With the day, unless that is today. */
export const formatMoment = (time: number): string =>
  isToday(time) ? formatClock(time) : `${formatDay(time)} ${formatClock(time)}`

/** Without the noise that arithmetic leaves in the last digits. */
export const formatNumber = (value: number): string =>
  String(Number.isInteger(value) ? value : Number(value.toPrecision(10)))

/** Short enough for an axis. */
export function formatTick(value: number): string {
  const exact = formatNumber(value)
  return exact.length <= 7 ? exact : value.toPrecision(3)
}

export const formatAddress = ({ address, port }: { address: string; port: number }): string =>
  `${address.includes(':') ? `[${address}]` : address}:${port}`

export const sentence = (text: string): string => `${text.charAt(0).toUpperCase()}${text.slice(1)}.`
