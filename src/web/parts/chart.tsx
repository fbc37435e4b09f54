import { useLayoutEffect, useState } from 'preact/hooks'
import type UPlot from 'uplot'
import { formatClock } from '../data/format.ts'
import type { Measure, Sample } from '../data/rates.ts'
import { axisFor, resolve, usePlot } from './plot.ts'

export interface Series {
  measure: Measure
  label: string
  /** The name of a colour in theme.css. */
  colour: string
  /** Drawn dashed, and without a fill. */
  isLimit?: boolean
}

interface ChartProps {
  title: string
  series: Series[]
  samples: Sample[]
  seconds: number
  format(value: number): string
  formatTick(value: number): string
}

const WHOLE_STEPS = Array.from({ length: 12 }, (_, power) => [1, 2, 5].map((step) => step * 10 ** power)).flat()

function optionsFor(element: HTMLElement, { series, formatTick }: ChartProps): Omit<UPlot.Options, 'width' | 'height'> {
  const axis = axisFor(element)
  return {
    legend: { show: false },
    padding: [10, 24, 0, 0],
    cursor: { y: false, drag: { x: false, y: false }, sync: { key: 'rates' } },
    scales: { y: { range: (_, _least, most) => [0, Math.max(2, (most ?? 0) * 1.15)] } },
    axes: [
      {
        ...axis,
        size: 26,
        space: 90,
        incrs: [10, 15, 30, 60, 120, 300],
        grid: { show: false },
        values: (_, times) => times.map((time) => formatClock(time * 1000)),
      },
      { ...axis, size: 56, space: 32, incrs: WHOLE_STEPS, values: (_, values) => values.map(formatTick) },
    ],
    series: [
      {},
      ...series.map(({ colour, isLimit }) => {
        const stroke = resolve(element, colour)
        if (isLimit) return { stroke, dash: [5, 4], width: 1, points: { show: false } }
        return { stroke, fill: stroke.replace(')', ', 0.07)'), width: 1.5, points: { show: false } }
      }),
    ],
  }
}

export function Chart(props: ChartProps) {
  const { title, series, samples, seconds, format } = props
  const [pointedAt, setPointedAt] = useState<number | null>()
  const { holder, plot } = usePlot((element) => optionsFor(element, props), setPointedAt, series)

  useLayoutEffect(() => {
    const end = samples.at(-1)?.time ?? Date.now() / 1000
    const values = series.map(({ measure }) => samples.map((sample) => sample[measure] ?? null))
    plot?.batch(() => {
      plot.setData([samples.map(({ time }) => time), ...values], false)
      plot.setScale('x', { min: end - seconds, max: end })
    })
  }, [plot, samples, seconds])

  const pointed = typeof pointedAt === 'number' ? samples[pointedAt] : undefined
  const inSight = samples.filter(({ time }) => time >= (samples.at(-1)?.time ?? 0) - seconds)
  const peaks = series.map(
    ({ measure, label }) => `${label} ${format(Math.max(0, ...inSight.map((sample) => sample[measure] ?? 0)))}`,
  )
  return (
    <section class="card chart" aria-label={title}>
      <header>
        <h2>{title}</h2>
        {pointed && <span class="faint">{formatClock(pointed.time * 1000)}</span>}
        {series.map(({ measure, label, colour, isLimit }) => {
          const value = (pointed ?? samples.at(-1))?.[measure]
          return (
            <span key={measure} class={isLimit ? 'legend limit' : 'legend'} style={{ '--colour': `var(--${colour})` }}>
              {label} <b>{value === undefined ? '–' : format(value)}</b>
            </span>
          )
        })}
      </header>
      <div class="plot" role="img" aria-label={`Chart. Highest: ${peaks.join(', ')}`} ref={holder} />
    </section>
  )
}
