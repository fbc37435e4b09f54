import { formatSize } from '../../runtime/text/quantities.ts'

export interface Terminal {
  isTTY?: boolean
  columns?: number
  write(text: string): unknown
}

const REDRAW_MS = 100
const BAR_WIDTH = 30
const CLEAR_LINE = '\r\x1b[K'

/** One line on a terminal that is drawn over and over. Anywhere else it writes nothing. */
export class StatusLine {
  readonly #terminal: Terminal
  #drawnAt = Number.NEGATIVE_INFINITY
  #shown = false

  constructor(terminal: Terminal) {
    this.#terminal = terminal
  }

  show(text: () => string): void {
    if (!this.#terminal.isTTY || performance.now() - this.#drawnAt < REDRAW_MS) return
    this.#drawnAt = performance.now()
    this.#shown = true
    // A line that wraps could not be cleared.
    this.#terminal.write(CLEAR_LINE + text().slice(0, (this.#terminal.columns || 80) - 1))
  }

  clear(): void {
    if (this.#shown) this.#terminal.write(CLEAR_LINE)
    this.#shown = false
  }
}

export function progressBar(read: number, size: number | undefined): string {
  if (!size) return `${formatSize(read)} read`
  const share = Math.min(1, read / size)
  const bar = '█'.repeat(Math.round(share * BAR_WIDTH)).padEnd(BAR_WIDTH, '░')
  return `${bar} ${String(Math.floor(share * 100)).padStart(3)}%  ${formatSize(read)} of ${formatSize(size)}`
}
