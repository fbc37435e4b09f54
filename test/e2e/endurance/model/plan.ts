// What the hooks will do with each subject is drawn beforehand, so the model knows each outcome without asking the session.
import { deny } from '../../../../src/chain/refusal.ts'

export const HOOK_TIMEOUT = 503

const WAITS = { none: 60, promise: 20, timer: 15, late: 1, never: 1 }
const VERDICTS = { pass: 70, shadow: 3, refuse: 4, deny: 4, throw: 2, nonsense: 1, invalid: 1 }

/** One step for each hook, in the order in which they are asked. */
export function drawPlan(random, hooks, { lenient = false } = {}) {
  return Array.from({ length: hooks }, () => ({
    wait: lenient ? random.pick(['none', 'promise', 'timer']) : random.weighted(WAITS),
    delay: 1 + random.below(200),
    verdict: lenient ? 'pass' : random.weighted(VERDICTS),
    edit: random.weighted({ none: 12, topic: 3, payload: 1, retain: 1, property: 1 }),
  }))
}

export const allows = (plan) =>
  plan.every(({ wait, verdict }) => ['pass', 'shadow'].includes(verdict) && !['late', 'never'].includes(wait))

/** A message as the first `count` steps leave it. */
export function edited(message, plan, count = plan.length) {
  const edits = (kind) => plan.slice(0, count).filter(({ edit }) => edit === kind).length
  return {
    topic: message.topic + '/é'.repeat(edits('topic')),
    text: message.text + '!'.repeat(edits('payload')),
    retain: message.retain !== (edits('retain') % 2 === 1),
    contentType: edits('property') > 0 ? 'edited' : undefined,
  }
}

export const editedFilter = (filter, plan) => 'é/'.repeat(plan.filter(({ edit }) => edit === 'topic').length) + filter

export function editMessage(message, { edit, verdict }) {
  if (verdict === 'invalid') message.topic = 'a/#'
  if (edit === 'topic') message.topic += '/é'
  if (edit === 'payload') message.payload = `${message.payload}!`
  if (edit === 'retain') message.retain = !message.retain
  if (edit === 'property') message.properties.contentType = 'edited'
}

export function editSubscription(subscription, { edit, verdict }) {
  if (verdict === 'invalid') subscription.filter = '#/a'
  if (edit === 'topic') subscription.filter = `é/${subscription.filter}`
}

/** Runs `act` and gives the step's verdict, after the step's wait. */
export function perform({ wait, delay, verdict }, sleep, act = () => {}) {
  const conclude = () => {
    act()
    if (verdict === 'throw' || verdict === 'invalid') throw new Error('a planned fault')
    return { shadow: deny('shadow', { shadow: true }), refuse: false, deny: deny('no'), nonsense: 1 }[verdict]
  }
  if (wait === 'none') return conclude()
  if (wait === 'never') return new Promise(() => {})
  return (wait === 'promise' ? Promise.resolve() : sleep(wait === 'late' ? HOOK_TIMEOUT + delay : delay)).then(conclude)
}
