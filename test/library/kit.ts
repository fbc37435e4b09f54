import { createTestProxy } from 'mproxy/testing'
import { onTestFinished } from 'vitest'

/** A test proxy that is closed after the test. */
export async function kitWith(hooks, config = {}) {
  const kit = await createTestProxy({ hooks: [hooks].flat(), ...config })
  onTestFinished(() => kit.close())
  return kit
}

/** The same, with a device whose id is `a`. */
export async function deviceThrough(hooks, config = {}) {
  const kit = await kitWith(hooks, config)
  return { kit, device: await kit.connect({ id: 'a' }) }
}

export const lines = (messages) => messages.map(({ topic, text }) => `${topic} ${text}`)

/** A promise, and what resolves it. */
export function gate() {
  let open = () => {}
  const opened = new Promise((resolve) => {
    open = resolve
  })
  return { open, opened }
}
