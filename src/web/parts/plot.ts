// What the charts have in common.
import { useLayoutEffect, useRef, useState } from 'preact/hooks'
import UPlot from 'uplot'
import { useStore } from '../data/store.ts'
import { theme } from '../data/theme.ts'

/** A canvas knows no CSS variables, so the element is asked what they come to. */
export function resolve(element: HTMLElement, colour: string): string {
  element.style.color = `var(--${colour})`
  return getComputedStyle(element).color
}

export const axisFor = (element: HTMLElement): UPlot.Axis => ({
  stroke: resolve(element, 'faint'),
  font: `11px ${getComputedStyle(element).fontFamily}`,
  ticks: { show: false },
  grid: { stroke: resolve(element, 'line-soft'), width: 1 },
})

/** A chart that fills `holder`. It is made anew, without data, when the theme or `shape` changes. */
export function usePlot(
  optionsFor: (element: HTMLElement) => Omit<UPlot.Options, 'width' | 'height'>,
  onPoint: (index: number | null | undefined) => void,
  shape?: unknown,
) {
  const holder = useRef<HTMLDivElement>(null)
  const [plot, setPlot] = useState<UPlot>()
  const currentTheme = useStore(theme)

  useLayoutEffect(() => {
    const element = holder.current
    if (!element) return
    const size = () => ({ width: element.clientWidth, height: element.clientHeight })
    const hooks = { setCursor: [({ cursor }: UPlot) => onPoint(cursor.idx)] }
    let made: UPlot | undefined
    const observer = new ResizeObserver(() => made?.setSize(size()))
    // Each chart is made in a task of its own, since a view's charts together would hold up the keys.
    const due = setTimeout(() => {
      const options = optionsFor(element)
      made = new UPlot({ ...options, ...size(), hooks }, [[], ...options.series.slice(1).map(() => [])], element)
      observer.observe(element)
      setPlot(made)
    })
    return () => {
      clearTimeout(due)
      observer.disconnect()
      made?.destroy()
      setPlot(undefined)
    }
  }, [currentTheme, shape])

  return { holder, plot }
}
