/**
 * Makes writing to a field throw where other MQTT libraries have it under another name. Hooks run without a type check, and
 * a rewrite that silently does nothing can leave a topic open.
 */
export function refuseForeignFields(prototype: object, subject: string, meant: Record<string, string>): void {
  for (const [wrong, right] of Object.entries(meant)) {
    Object.defineProperty(prototype, wrong, {
      set() {
        throw new TypeError(`there is no ${subject}.${wrong}; did you mean ${subject}.${right}?`)
      },
    })
  }
}
