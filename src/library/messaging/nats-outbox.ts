import { attempt } from '../../runtime/eventually.ts'
import type { Link } from '../../wire/link.ts'
import { type NatsAge, NatsVersion } from '../../wire/nats-version.ts'
import { PublishError } from './publish-error.ts'
import type { Outbox } from './publishers.ts'

/** Sends what only NATS 2.10 takes once the server is known to be that new. Without `dial`, it counts as older. */
export function forNats(outbox: Outbox, dial: (() => Promise<Link>) | undefined): Pick<Outbox, 'publish'> {
  const version = dial && new NatsVersion(dial)
  return {
    publish(envelope, payload) {
      const { failsOnOldNats } = envelope
      // While one message waits for the answer, later ones wait behind it.
      if (!failsOnOldNats && !version?.awaited) return outbox.publish(envelope, payload)
      const send = async (age: NatsAge): Promise<void> => {
        if (!failsOnOldNats || age === 'new') return outbox.publish(envelope, payload)
        if (age === 'old') throw failsOnOldNats()
        throw new PublishError('connection-lost', 'NATS did not answer the check of its version; nothing was sent')
      }
      return attempt((): NatsAge | Promise<NatsAge> => version?.age() ?? 'old', send) as Promise<void>
    },
  }
}
