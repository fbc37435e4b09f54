/** A promise that the test settles: `opened` resolves once `open` is called. */
export function gate() {
  let open: (value?: unknown) => void
  const opened = new Promise((resolve) => {
    open = resolve
  })
  return { opened, open: (value?: unknown) => open(value) }
}

/** A hook that notes each call of these phases as `[phase, summary]`, where the summary is a topic, filter or reason. */
export function recorder(...phases) {
  const calls = []
  const note = (phase) => (_client, subject) => {
    const summary = typeof subject === 'string' ? subject : (subject?.topic ?? subject?.filter)
    calls.push(summary === undefined ? [phase] : [phase, summary])
  }
  return { calls, hook: Object.fromEntries(phases.map((phase) => [phase, note(phase)])) }
}
