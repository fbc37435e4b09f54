import type { ComponentChildren } from 'preact'
import { useEffect, useId, useLayoutEffect, useState } from 'preact/hooks'
import { useCaller } from '../data/contact.ts'
import { refine } from '../data/route.ts'

const TYPING_PAUSE_MS = 350

export const NO_HISTORY = 'History is off: the config has history: false.'

/** A parameter of the view. It applies at Enter, or once the typing has paused. */
export function Filter(props: { name: string; label: string; hint: string; value?: string; wide?: boolean }) {
  const { name, label, hint, value = '', wide } = props
  const [draft, setDraft] = useState(value)
  const apply = (): void => refine({ [name]: draft, page: undefined })
  useLayoutEffect(() => setDraft(value), [value])
  useEffect(() => {
    if (draft === value) return
    const timer = setTimeout(apply, TYPING_PAUSE_MS)
    return () => clearTimeout(timer)
  }, [draft, value])
  return (
    <label class={wide ? 'filter wide' : 'filter'}>
      <span>{label}</span>
      <input
        type="text"
        value={draft}
        placeholder={hint}
        spellcheck={false}
        autocomplete="off"
        autocapitalize="off"
        onInput={(event) => setDraft(event.currentTarget.value)}
        onKeyDown={(event) => event.key === 'Enter' && apply()}
      />
    </label>
  )
}

/** A tenant's token has no tenant to choose. */
export const TenantFilter = ({ value }: { value?: string }) =>
  useCaller().tenant === undefined ? <Filter name="tenant" label="Tenant" hint="any" value={value} /> : null

interface ChoiceProps<Value> {
  label: string
  options: readonly (readonly [value: Value, label: string])[]
  value: Value
  onChange(value: Value): void
}

export function Choice<Value>({ label, options, value, onChange }: ChoiceProps<Value>) {
  const group = useId()
  return (
    <div class="choice" role="radiogroup" aria-label={label}>
      {options.map(([option, text]) => (
        <label key={text}>
          <input type="radio" name={group} checked={option === value} onChange={() => onChange(option)} />
          {text}
        </label>
      ))}
    </div>
  )
}

export const Empty = ({ title, children }: { title: string; children?: ComponentChildren }) => (
  <div class="empty">
    <h2>{title}</h2>
    {children && <p>{children}</p>}
  </div>
)

export const Tag = ({ tone = '', children }: { tone?: '' | 'bad' | 'warn' | 'good'; children: ComponentChildren }) => (
  <span class={`tag ${tone}`}>{children}</span>
)

export type Fact = readonly [label: string, value: ComponentChildren]

/** Those without a value are left out. */
export const Facts = ({ facts }: { facts: Fact[] }) => (
  <dl class="facts">
    {facts
      .filter(([, value]) => value !== undefined && value !== false && value !== '')
      .map(([label, value]) => (
        <div key={label}>
          <dt>{label}</dt>
          <dd>{value}</dd>
        </div>
      ))}
  </dl>
)
