interface Props {
  label: string
  /** Undefined for a rate that is not known yet. */
  used: number | undefined
  limit: number | undefined
  format(amount: number): string
}

const NEARLY_FULL = 0.8

/** An amount, and where there is a limit, how much of that it is. */
export function UsageMeter({ label, used, limit, format }: Props) {
  const share = limit ? Math.min(1, (used ?? 0) / limit) : 0
  const tone = share >= 0.98 ? 'bad' : share >= NEARLY_FULL ? 'warn' : 'up'
  return (
    <span class="usage">
      <span>
        {used === undefined ? '–' : format(used)}
        {limit !== undefined && <span class="faint"> of {format(limit)}</span>}
      </span>
      {limit !== undefined && (
        <span class="track" role="img" aria-label={`${label}: ${Math.round(100 * share)}% of the limit`}>
          <span style={{ width: `${100 * share}%`, color: `var(--${tone})` }} />
        </span>
      )}
    </span>
  )
}
