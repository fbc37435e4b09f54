import type { Link } from '../../wire/link.ts'
import { GOODBYE } from '../../wire/replies.ts'
import { ignore } from '../handshake.ts'

/** In milliseconds. The device's next connection waits for this, and not for long. */
export const DISCARD = { timeout: 1500 }

/**
 * Has the broker discard a session, which in 3.1.1 takes a connection with Clean Session. Resolves when that has closed,
 * or the time is up, and never rejects.
 */
export function discardSession(dial: () => Promise<Link>, connect: Buffer, stillWanted: () => boolean): Promise<void> {
  return new Promise((resolve) => {
    let link: Link | undefined
    let over = false
    const finish = (): void => {
      over = true
      clearTimeout(timer)
      link?.destroy()
      resolve()
    }
    const timer = setTimeout(finish, DISCARD.timeout)
    dial().then((dialed) => {
      link = dialed
      const onData = (): void => {
        dialed.write([GOODBYE])
        dialed.end()
      }
      dialed.attach({ onData, onEnd: finish, onDrain: ignore, onClose: ignore })
      if (over || !stillWanted()) finish()
      else dialed.write([connect])
    }, finish)
  })
}
