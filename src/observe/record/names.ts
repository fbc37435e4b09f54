// What the writer of a traffic log and its readers agree on.

/** The `reason` at the end of a file whose successor starts at the same moment, with no event between them. */
export const CONTINUED = 'continued in the next file'

/** `traffic-20260131T030000.000Z.jsonl`: it sorts by time, and has no colon, which Windows forbids. */
export const fileNameAt = (time: number): string => `traffic-${new Date(time).toISOString().replace(/[-:]/g, '')}.jsonl`

/** When the file was begun. Undefined for a name that the traffic log would not give. */
export function timeInName(name: string): number | undefined {
  const parts = /^traffic-(\d{4})(\d\d)(\d\dT\d\d)(\d\d)(\d\d\.\d{3}Z)\.jsonl$/.exec(name)
  const time = parts ? Date.parse(`${parts[1]}-${parts[2]}-${parts[3]}:${parts[4]}:${parts[5]}`) : Number.NaN
  return Number.isNaN(time) ? undefined : time
}
