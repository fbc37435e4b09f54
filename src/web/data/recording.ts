import type { End, EventSelection, Header, TapEvent } from '../../observe/events/types.ts'

/** The browser needs the URL until the download has begun. */
const KEEP_URL_MS = 60_000

/** Downloads events, the oldest first, in the format of docs/reference/recordings.md. `header` is the tap's. */
export function saveRecording(header: Header, filter: EventSelection, events: TapEvent[]): void {
  const time = events[0]?.time ?? header.time
  const end: End = { type: 'end', time: events.at(-1)?.time ?? time, reason: 'saved from the page' }
  const lines = [{ ...header, time, filter }, ...events, end].map((line) => `${JSON.stringify(line)}\n`)
  const link = document.createElement('a')
  link.href = URL.createObjectURL(new Blob(lines, { type: 'application/x-ndjson' }))
  link.download = `mproxy-${new Date().toISOString().slice(0, 19).replaceAll(':', '-')}Z.jsonl`
  link.click()
  setTimeout(() => URL.revokeObjectURL(link.href), KEEP_URL_MS)
}
