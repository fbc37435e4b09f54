const UNITS = ['B', 'kB', 'MB', 'GB', 'TB']

/** `999 B`, `1.2 kB`, `34 MB` */
export function formatSize(bytes: number): string {
  let amount = bytes
  let unit = 0
  for (; amount >= 999.5 && unit < UNITS.length - 1; unit++) amount /= 1000
  return `${amount.toFixed(unit > 0 && amount < 9.95 ? 1 : 0)} ${UNITS[unit]}`
}

/** `1 event`, `12,000 events` */
export const counted = (count: number, noun: string): string =>
  `${String(count).replace(/\B(?=(\d{3})+$)/g, ',')} ${noun}${count === 1 ? '' : 's'}`

/** `45s`, `12m`, `3h`, `20d` */
export function formatAge(milliseconds: number): string {
  const seconds = Math.max(0, Math.floor(milliseconds / 1000))
  if (seconds < 120) return `${seconds}s`
  if (seconds < 7200) return `${Math.floor(seconds / 60)}m`
  return seconds < 172_800 ? `${Math.floor(seconds / 3600)}h` : `${Math.floor(seconds / 86_400)}d`
}
