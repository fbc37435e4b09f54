import { useLayoutEffect, useState } from 'preact/hooks'
import type UPlot from 'uplot'
import { formatClock, formatInstant, formatMoment, formatNumber, formatTick } from '../data/format.ts'
import { axisFor, resolve, usePlot } from './plot.ts'

const DAY_S = 86_400

function optionsFor(element: HTMLElement): Omit<UPlot.Options, 'width' | 'height'> {
  const axis = axisFor(element)
  const stroke = resolve(element, 'up')
  function labels({ scales }: UPlot, times: number[], _axis: number, _space: number, step: number): string[] {
    const isLong = (scales.x?.max ?? 0) - (scales.x?.min ?? 0) > DAY_S
    return times.map((time) => (step < 1 ? formatInstant : isLong ? formatMoment : formatClock)(time * 1000))
  }
  return {
    legend: { show: false },
    padding: [10, 24, 0, 0],
    cursor: { y: false, drag: { x: false, y: false } },
    // The usual range for a single point is years wide.
    scales: { x: { range: (_, least, most) => (least === most ? [least - 5, most + 5] : [least, most]) } },
    axes: [
      { ...axis, size: 26, space: 70, grid: { show: false }, values: labels },
      { ...axis, size: 56, space: 28, values: (_, values) => values.map(formatTick) },
    ],
    series: [{}, { stroke, width: 1.5, points: { size: 4, fill: stroke } }],
  }
}

/** `points` are the oldest first, with times in milliseconds. */
export function ValueChart({ points }: { points: [time: number, value: number][] }) {
  const [pointedAt, setPointedAt] = useState<number | null>()
  const { holder, plot } = usePlot(optionsFor, setPointedAt)
  const values = points.map(([, value]) => value)
  useLayoutEffect(() => plot?.setData([points.map(([time]) => time / 1000), values]), [plot, points])
  const [time, value] = points[pointedAt ?? points.length - 1] ?? []
  const range = `from ${formatNumber(Math.min(...values))} to ${formatNumber(Math.max(...values))}`
  return (
    <>
      <div class="plot" role="img" aria-label={`Chart of ${points.length} values, ${range}`} ref={holder} />
      <p class="faint reading">
        {time !== undefined && value !== undefined && (
          <span>
            <b>{formatNumber(value)}</b> at {formatMoment(time)}
          </span>
        )}
        <span>{range}</span>
      </p>
    </>
  )
}
