import { contact, samples } from '../data/contact.ts'
import { formatByteRate, formatCount, formatRate } from '../data/format.ts'
import type { Measure, Sample } from '../data/rates.ts'
import { useStore } from '../data/store.ts'

const POINTS = 60
const perSecond = (rate: number): string => `${formatRate(rate)}/s`

const VITALS: { label: string; measures: Measure[]; colour: string; format(value: number): string }[] = [
  { label: 'Connections', measures: ['connections'], colour: 'other', format: formatCount },
  { label: 'Published', measures: ['messagesUp'], colour: 'up', format: perSecond },
  { label: 'Delivered', measures: ['messagesDown'], colour: 'down', format: perSecond },
  { label: 'Throughput', measures: ['bytesUp', 'bytesDown'], colour: 'other', format: formatByteRate },
  { label: 'Refused', measures: ['denied'], colour: 'bad', format: perSecond },
]

const sum = (sample: Sample, measures: Measure[]): number | undefined =>
  sample.connections === undefined ? undefined : measures.reduce((total, name) => total + (sample[name] ?? 0), 0)

function Sparkline({ values, colour }: { values: (number | undefined)[]; colour: string }) {
  const most = Math.max(1, ...values.map((value) => value ?? 0))
  const steps = values.map((value, index) => {
    if (value === undefined) return ''
    return `${values[index - 1] === undefined ? 'M' : 'L'}${POINTS - values.length + index} ${19.5 - (17 * value) / most}`
  })
  return (
    <svg class="sparkline" viewBox={`0 0 ${POINTS} 20`} preserveAspectRatio="none" aria-hidden="true">
      <path d={steps.join('')} style={{ stroke: `var(--${colour})` }} />
    </svg>
  )
}

/** The present rates, above every view. */
export function Vitals() {
  const recent = useStore(samples).slice(-POINTS)
  const isLive = useStore(contact).name === 'live'
  return (
    <section class="vitals" aria-label="Rates">
      {VITALS.map(({ label, measures, colour, format }) => {
        const values = recent.map((sample) => sum(sample, measures))
        const now = isLive ? values.at(-1) : undefined
        const [, amount, unit] = /^([\d,.]*)(.*)/.exec(now === undefined ? '–' : format(now)) ?? []
        return (
          <div key={label}>
            <dl>
              <dt>{label}</dt>
              <dd>
                {amount}
                <small>{unit}</small>
              </dd>
            </dl>
            <Sparkline values={values} colour={colour} />
          </div>
        )
      })}
    </section>
  )
}
