import assert from 'node:assert/strict'
import { allows, edited, editMessage, editSubscription, perform } from './plan.ts'

const numberIn = (text) => Number(/\d+/.exec(text)[0])

/** A hook that follows the plans of `world`, and notes each call in `calls`. */
export function plannedHook(world, slot) {
  const { random, setup, sleep, subjects } = world
  const calls = []
  const judgeMessage = (place) => (_, message) => {
    const subject = subjects[numberIn(message.payload.toString())]
    const { topic } = message
    world.check(() => {
      assert.ok(!subject.outside, 'a hook saw a delivery from outside the prefix')
      assert.equal(subject.asked++, place, 'each hook is asked once, in order')
      assert.ok(allows(subject.plan.slice(0, place)), 'a hook was asked after a refusal')
      assert.equal(topic, edited(subject, subject.plan, place).topic, 'the topic that a hook sees')
    })
    return perform(subject.plan[place], sleep, () => editMessage(message, subject.plan[place]))
  }
  const judgeFilter = (phase) => (_, subscription) => {
    const step = subjects[numberIn(subscription.filter)][phase][slot]
    return perform(step, sleep, () => editSubscription(subscription, step))
  }
  const observe = () => (random.oneIn(8) ? sleep(random.below(700)) : undefined)
  const observeMessage = (_, message) => {
    subjects[numberIn(message.payload.toString())].observed++
    return observe()
  }
  const methods = {
    authConnect: (client) =>
      perform(setup.connect[slot], sleep, () => {
        client.upstream.prefix = setup.prefix
        if (setup.expiry) client.expiresAt = setup.expiry
      }),
    authSession: () => perform(setup.session[slot], sleep),
    authPublish: judgeMessage(slot),
    authDeliver: judgeMessage(setup.hooks - 1 - slot),
    authSubscribe: judgeFilter('subscribe'),
    authUnsubscribe: judgeFilter('unsubscribe'),
    onConnect: observe,
    onDisconnect: observe,
    onEnd: observe,
    ...(setup.observed && {
      onPublish: observeMessage,
      onDeliver: observeMessage,
      onSubscribe: observe,
      onUnsubscribe: observe,
      onDeny: observe,
      onPacket: observe,
    }),
  }
  const noted = Object.entries(methods).map(([phase, method]) => [
    phase,
    (client, subject) => {
      calls.push(phase)
      if (setup.kicks && random.oneIn(setup.kicks)) {
        world.ending('proxy', `a kick in ${phase}`)
        client.disconnect()
      }
      return method(client, subject)
    },
  ])
  return { hook: Object.fromEntries(noted), calls }
}
