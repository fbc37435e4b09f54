import { useEffect, useLayoutEffect, useState } from 'preact/hooks'
import type { ExplainRequest, ExplainResult } from '../../admin/api-types.ts'
import { asFailure, ask, Failure } from '../data/api.ts'
import { useCaller } from '../data/contact.ts'
import { sentence } from '../data/format.ts'
import { type Parameters, refine } from '../data/route.ts'
import { Choice, Empty } from '../parts/controls.tsx'
import { Text } from '../parts/text.tsx'
import { Explanation } from './explanation.tsx'

const ACTIONS = [
  ['publish', 'Publish'],
  ['subscribe', 'Subscribe'],
  ['receive', 'Receive'],
] as const
const LEVELS = ['0', '1', '2'].map((qos) => [qos, `QoS ${qos}`] as const)

const actionOf = ({ action }: Parameters) => ACTIONS.find(([name]) => name === action)?.[0] ?? 'publish'

function parseAttributes(text: string): ExplainRequest['attributes'] {
  try {
    return JSON.parse(text)
  } catch {
    throw new Failure(400, 'the attributes must be JSON, such as {"role": "sensor"}')
  }
}

async function explain(parameters: Parameters): Promise<ExplainResult> {
  const { topic = '', clientId, username, tenant, address, attributes, qos, retain } = parameters
  const action = actionOf(parameters)
  const request: ExplainRequest = { action, topic, clientId, username, tenant, address }
  if (attributes) request.attributes = parseAttributes(attributes)
  if (action !== 'receive') request.qos = ([0, 1, 2] as const)[Number(qos ?? 0)]
  if (action === 'publish') request.retain = retain === 'true'
  return ask('explain', request)
}

export function Explain({ parameters }: { parameters: Parameters }) {
  const [draft, setDraft] = useState(parameters)
  const [outcome, setOutcome] = useState<ExplainResult | Failure>()
  const change = (changes: Parameters): void => setDraft((last) => ({ ...last, ...changes }))
  const action = actionOf(draft)

  useLayoutEffect(() => setDraft(parameters), [parameters])
  useEffect(() => {
    setOutcome(undefined)
    if (!parameters.topic) return
    let isWanted = true
    void explain(parameters)
      .catch(asFailure)
      .then((next) => isWanted && setOutcome(next))
    return () => {
      isWanted = false
    }
  }, [parameters])

  function submit(event: Event): void {
    event.preventDefault()
    refine(draft)
  }

  const hasAllTenants = useCaller().tenant === undefined
  const field = (name: string, label: string, hint?: string) => (
    <label class={`field ${name}`}>
      {label}
      <input
        class="mono"
        value={draft[name] ?? ''}
        placeholder={hint}
        required={name === 'topic'}
        spellcheck={false}
        autocomplete="off"
        autocapitalize="off"
        onInput={(event) => change({ [name]: event.currentTarget.value })}
      />
    </label>
  )

  return (
    <div class="explain">
      <form class="card" aria-label="Question" onSubmit={submit}>
        <h2>Request</h2>
        <Choice label="Action" options={ACTIONS} value={action} onChange={(next) => change({ action: next })} />
        {field('topic', action === 'subscribe' ? 'Topic filter' : 'Topic', 'as the device sees it')}
        {action !== 'receive' && (
          <div class="flags">
            <Choice label="QoS" options={LEVELS} value={draft.qos ?? '0'} onChange={(qos) => change({ qos })} />
            {action === 'publish' && (
              <label class="check">
                <input
                  type="checkbox"
                  checked={draft.retain === 'true'}
                  onChange={(event) => change({ retain: event.currentTarget.checked ? 'true' : undefined })}
                />
                Retain
              </label>
            )}
          </div>
        )}
        <h2>Client</h2>
        {field('clientId', 'Client id')}
        {field('username', 'Username')}
        {hasAllTenants && field('tenant', 'Tenant', 'from the config')}
        {field('address', 'Address')}
        {field('attributes', 'Attributes', '{"role": "sensor"}')}
        <button type="submit" class="primary">
          Explain
        </button>
      </form>
      <section aria-label="Answer" aria-live="polite">
        {outcome instanceof Failure ? (
          <p class="callout bad">
            <Text value={sentence(outcome.message)} />
          </p>
        ) : (
          outcome && <Explanation result={outcome} />
        )}
        {!parameters.topic && (
          <Empty title="Would this be allowed?">
            The policy in use answers with the rule that decides{hasAllTenants && ', and those that came nearest'}.
            Nothing is sent to the broker.
          </Empty>
        )}
      </section>
    </div>
  )
}
