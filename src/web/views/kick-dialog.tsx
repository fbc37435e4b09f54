import { useId, useLayoutEffect, useRef, useState } from 'preact/hooks'
import type { ClientSummary, KickRequest } from '../../admin/api-types.ts'
import { asFailure, ask } from '../data/api.ts'
import { sentence } from '../data/format.ts'
import { ClientName, Text } from '../parts/text.tsx'

export function KickDialog(props: { client: ClientSummary; onClose(wasKicked: boolean): void }) {
  const { client, onClose } = props
  const dialog = useRef<HTMLDialogElement>(null)
  const title = useId()
  const [reason, setReason] = useState('')
  const [problem, setProblem] = useState<string>()
  useLayoutEffect(() => dialog.current?.showModal(), [])

  async function kick(event: Event): Promise<void> {
    event.preventDefault()
    try {
      // By connection, so that it cannot hit a newer one with the same id.
      await ask('kick', { connection: client.connection, reason: reason || undefined } satisfies KickRequest)
      dialog.current?.close('kicked')
    } catch (error) {
      setProblem(sentence(asFailure(error).message))
    }
  }

  return (
    <dialog ref={dialog} aria-labelledby={title} onClose={() => onClose(dialog.current?.returnValue === 'kicked')}>
      <form onSubmit={kick}>
        <h2 id={title}>
          Kick{' '}
          <span class="mono">
            <ClientName client={client} />
          </span>
          ?
        </h2>
        <p>Its connection ends, and its will is published. Nothing keeps it from connecting again.</p>
        {client.version === 5 && (
          <label class="field">
            Reason, which the device is told
            <input
              value={reason}
              placeholder="optional"
              maxLength={200}
              onInput={(event) => setReason(event.currentTarget.value)}
            />
          </label>
        )}
        {problem && (
          <p role="alert" class="bad">
            <Text value={problem} />
          </p>
        )}
        <div class="actions">
          <button type="button" autofocus onClick={() => dialog.current?.close()}>
            Cancel
          </button>
          <button type="submit" class="danger">
            Kick
          </button>
        </div>
      </form>
    </dialog>
  )
}
