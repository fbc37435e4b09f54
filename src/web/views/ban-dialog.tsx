import { useId, useLayoutEffect, useRef, useState } from 'preact/hooks'
import type { BanBody, BanKeys, BanResult } from '../../admin/api-types.ts'
import { describeBanned } from '../../admin/describe-ban.ts'
import { counted } from '../../runtime/text/quantities.ts'
import { asFailure, ask } from '../data/api.ts'
import { useCaller } from '../data/contact.ts'
import { sentence } from '../data/format.ts'
import { linkTo } from '../data/route.ts'
import { Choice } from '../parts/controls.tsx'
import { Text } from '../parts/text.tsx'

const FIELDS = [
  ['clientId', 'Client id'],
  ['username', 'Username'],
  ['tenant', 'Tenant'],
  ['address', 'Address or network'],
] as const

const TERMS = [
  ['10m', '10 min'],
  ['1h', '1 hour'],
  ['1d', '1 day'],
  ['7d', '7 days'],
  [undefined, 'Until lifted'],
] as const

export const BanNotice = ({ ban }: { ban: BanResult }) => (
  <p class="callout" role="status">
    <span>
      <Text value={`Banned ${describeBanned(ban)}, and disconnected ${counted(ban.disconnected, 'client')}.`} />{' '}
      <a href={linkTo('bans', { search: ban.id })}>Show the ban</a>
    </span>
  </p>
)

/** `onClose` gets the ban, if one was set. */
export function BanDialog({ keys, onClose }: { keys: BanKeys; onClose(ban: BanResult | undefined): void }) {
  const ownTenant = useCaller().tenant
  const dialog = useRef<HTMLDialogElement>(null)
  const result = useRef<BanResult>(undefined)
  const title = useId()
  // The proxy adds a token's own tenant.
  const [body, setBody] = useState<BanBody>({
    ...keys,
    tenant: ownTenant === undefined ? keys.tenant : undefined,
    for: '1h',
  })
  const [problem, setProblem] = useState<string>()
  const [isSending, setSending] = useState(false)
  const hasKey = FIELDS.some(([name]) => body[name] !== undefined)
  const change = (name: keyof BanBody, value: string | undefined): void =>
    setBody((last) => ({ ...last, [name]: value || undefined }))
  useLayoutEffect(() => dialog.current?.showModal(), [])

  async function ban(event: Event): Promise<void> {
    event.preventDefault()
    if (isSending || !hasKey) return
    setSending(true)
    try {
      result.current = await ask<BanResult>('bans', body)
      dialog.current?.close()
    } catch (error) {
      setProblem(sentence(asFailure(error).message))
    }
    setSending(false)
  }

  const whom = describeBanned({ ...body, tenant: ownTenant ?? body.tenant })
  return (
    <dialog ref={dialog} class="ban" aria-labelledby={title} onClose={() => onClose(result.current)}>
      <form onSubmit={ban}>
        <h2 id={title}>Ban clients</h2>
        <div class="keys">
          {FIELDS.filter(([name]) => name !== 'tenant' || ownTenant === undefined).map(([name, label]) => (
            <label key={name} class="field">
              {label}
              <input
                class="mono"
                value={body[name] ?? ''}
                placeholder="any"
                spellcheck={false}
                autocomplete="off"
                autocapitalize="off"
                onInput={(event) => change(name, event.currentTarget.value)}
              />
            </label>
          ))}
        </div>
        <Choice label="For how long" options={TERMS} value={body.for} onChange={(term) => change('for', term)} />
        <label class="field">
          Reason, which the device is not told
          <input
            value={body.reason ?? ''}
            placeholder="optional"
            maxLength={200}
            onInput={(event) => change('reason', event.currentTarget.value)}
          />
        </label>
        <p>
          <Text
            value={hasKey ? `This disconnects and refuses ${whom}.` : 'Fill in at least one of the fields at the top.'}
          />
        </p>
        {problem && (
          <p role="alert" class="bad">
            <Text value={problem} />
          </p>
        )}
        <div class="actions">
          <button type="button" onClick={() => dialog.current?.close()}>
            Cancel
          </button>
          <button type="submit" class="danger" aria-disabled={isSending || !hasKey}>
            Ban
          </button>
        </div>
      </form>
    </dialog>
  )
}
