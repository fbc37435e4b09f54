import type { SessionContext, Tap } from '../../session/context.ts'

const both = (first: Tap, second: Tap): Tap => ({
  packet(session, trace) {
    first.packet(session, trace)
    second.packet(session, trace)
  },
  note(session, note) {
    first.note?.(session, note)
    second.note?.(session, note)
  },
  ended(session, ending) {
    first.ended(session, ending)
    second.ended(session, ending)
  },
})

/**
 * Sessions have one place for a tap, and this puts `always` there for good. It gives the context as others are to see
 * it: a tap that they set or clear there comes and goes beside `always`.
 */
export function shareTap(context: SessionContext, always: Tap): SessionContext {
  let other: Tap | undefined
  context.tap = always
  return Object.create(context, {
    tap: {
      get: () => other,
      set(tap: Tap | undefined) {
        other = tap
        context.tap = tap ? both(always, tap) : always
      },
    },
  })
}
