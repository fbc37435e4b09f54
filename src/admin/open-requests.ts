import type { ServerResponse } from 'node:http'

/** The time that a revoked stream gets to say why it ends. A reader that takes nothing cannot prolong it. */
const LAST_WORDS_MS = 500

/** The requests that are still being answered, so that a revoked token's can be ended. */
export class OpenRequests {
  readonly #open = new Map<ServerResponse, { isValid(): boolean; revocation: AbortController }>()

  add(response: ServerResponse, isValid: () => boolean): AbortSignal {
    const revocation = new AbortController()
    if (!response.destroyed) {
      this.#open.set(response, { isValid, revocation })
      response.once('close', () => this.#open.delete(response))
    }
    return revocation.signal
  }

  review(): void {
    for (const [response, { isValid, revocation }] of this.#open) {
      if (isValid()) continue
      this.#open.delete(response)
      revocation.abort()
      const cut = setTimeout(() => response.destroy(), LAST_WORDS_MS).unref()
      response.once('close', () => clearTimeout(cut))
    }
  }
}
