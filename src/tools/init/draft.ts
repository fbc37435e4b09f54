import type { Problem } from '../../config/problem.ts'
import type { Setting } from './conf-lines.ts'
import type { Paths } from './paths.ts'

export interface NewFile {
  /** Relative to the folder that init writes to. */
  name: string
  text: string
  /** For its owner's eyes alone. */
  secret?: boolean
  /** Mosquitto reads it, under its own user. */
  forBroker?: boolean
}

/** What init is going to write, and what it has to say about that. */
export class Draft {
  readonly files: NewFile[] = []
  readonly notes: Problem[] = []
  readonly paths: Paths

  constructor(paths: Paths) {
    this.paths = paths
  }

  /** Says nothing about a setting that is absent. */
  note(setting: Setting | undefined, message: string): void {
    if (setting) this.remark(message, setting)
  }

  remark(message: string, setting?: Setting): void {
    const place = setting?.place
    if (!this.notes.some((note) => note.place === place && note.message === message))
      this.notes.push({ place, message })
  }
}
