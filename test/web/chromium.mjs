import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { chromium } from 'playwright-core'

// Without these, Chromium calls home at every start.
const OFFLINE = [
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
]

/** Starts the `chromium` on the PATH. */
export function launchChromium() {
  const candidates = (process.env.PATH ?? '').split(delimiter).map((folder) => join(folder, 'chromium'))
  const executablePath = candidates.find((path) => existsSync(path))
  if (!executablePath) throw new Error('there is no chromium on the PATH')
  return chromium.launch({ executablePath, args: OFFLINE })
}
