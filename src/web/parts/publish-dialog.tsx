import { useId, useLayoutEffect, useRef, useState } from 'preact/hooks'
import type { PublishResult } from '../../admin/api-types.ts'
import type { PublishEvent } from '../../observe/events/types.ts'
import { formatSize } from '../../runtime/text/quantities.ts'
import { ask } from '../data/api.ts'
import { info } from '../data/contact.ts'
import { type Draft, draftOf, EMPTY_DRAFT, requestOf } from '../data/draft.ts'
import { formatClock, sentence } from '../data/format.ts'
import { Store, useStore } from '../data/store.ts'
import { Choice } from './controls.tsx'
import { Text } from './text.tsx'

const LEVELS = ([0, 1, 2] as const).map((qos) => [qos, `QoS ${qos}`] as const)
const FORMS = [
  ['text', 'Text'],
  ['hex', 'Hex'],
] as const
const VERBATIM = { class: 'mono', spellcheck: false, autocomplete: 'off', autocapitalize: 'off' } as const

/** What the open dialog began with. It is outside any view, since the row that opened it may go meanwhile. */
const opened = new Store<Draft | undefined>(undefined)
let lastSent = EMPTY_DRAFT

/** Without `again`, the form holds what was last sent. Nothing is drawn for a token that cannot publish. */
export function PublishButton({ again }: { again?: PublishEvent }) {
  const policy = useStore(info)
  if (policy?.caller.role !== 'operator' || (policy.caller.tenant !== undefined && !policy.tenants)) return null
  return (
    <button type="button" onClick={() => opened.set(again ? draftOf(again, policy) : { ...lastSent })}>
      {again ? 'Send again…' : 'Publish…'}
    </button>
  )
}

function Form({ first }: { first: Draft }) {
  const dialog = useRef<HTMLDialogElement>(null)
  const title = useId()
  const policy = useStore(info)
  const [draft, setDraft] = useState(first)
  const [outcome, setOutcome] = useState<{ text: string; failed?: boolean } | 'sending'>()
  const change = (changes: Partial<Draft>): void => setDraft((last) => ({ ...last, ...changes }))
  const typed = (name: 'topic' | 'tenant' | 'payload' | 'properties') => ({
    ...VERBATIM,
    value: draft[name],
    onInput: ({ currentTarget }: { currentTarget: { value: string } }) => change({ [name]: currentTarget.value }),
  })
  useLayoutEffect(() => dialog.current?.showModal(), [])

  async function publish(event: Event): Promise<void> {
    event.preventDefault()
    if (outcome === 'sending') return
    setOutcome('sending')
    try {
      const { size, qos } = await ask<PublishResult>('publish', requestOf(draft))
      lastSent = { ...draft, wholeSize: undefined }
      const done = qos === 0 ? 'Sent' : 'The broker acknowledged'
      setOutcome({ text: `${done} ${formatSize(size)} at ${formatClock(Date.now())}.` })
    } catch (error) {
      setOutcome({ text: sentence((error as Error).message), failed: true })
    }
  }

  const result = typeof outcome === 'object' ? outcome : undefined
  return (
    <dialog ref={dialog} class="publish" aria-labelledby={title} onClose={() => opened.set(undefined)}>
      <form onSubmit={publish}>
        <h2 id={title}>Publish a message</h2>
        <div class="address">
          <label class="field">
            Topic
            <input {...typed('topic')} required />
          </label>
          {policy?.tenants && policy.caller.tenant === undefined && (
            <label class="field">
              Tenant
              <input {...typed('tenant')} placeholder="none" />
            </label>
          )}
        </div>
        <label class="field">
          Payload
          <textarea {...typed('payload')} rows={7} />
        </label>
        {draft.wholeSize !== undefined && (
          <p class="callout warn">This is only the beginning of a payload of {formatSize(draft.wholeSize)}.</p>
        )}
        <div class="flags">
          <Choice label="The payload is" options={FORMS} value={draft.form} onChange={(form) => change({ form })} />
          <Choice label="QoS" options={LEVELS} value={draft.qos} onChange={(qos) => change({ qos })} />
          <label class="check">
            <input
              type="checkbox"
              checked={draft.retain}
              onChange={(event) => change({ retain: event.currentTarget.checked })}
            />
            Retain
          </label>
        </div>
        <label class="field">
          MQTT 5 properties
          <input {...typed('properties')} placeholder='optional, such as {"responseTopic": "replies/1"}' />
        </label>
        <p>
          It goes straight to the broker, past the ACL and the hooks.
          {draft.retain && draft.payload === '' && ' An empty payload clears the topic’s retained message.'}
        </p>
        <div class="buttons">
          <span role="status" class={result ? (result.failed ? 'bad' : 'good') : 'faint'}>
            {result ? <Text value={result.text} /> : outcome && 'Waiting for the broker…'}
          </span>
          <div class="actions">
            <button type="button" onClick={() => dialog.current?.close()}>
              Close
            </button>
            <button type="submit" class="primary" aria-disabled={outcome === 'sending'}>
              Publish
            </button>
          </div>
        </div>
      </form>
    </dialog>
  )
}

export function PublishDialog() {
  const first = useStore(opened)
  return first ? <Form first={first} /> : null
}
