import type { VNode } from 'preact'
import { useEffect, useRef } from 'preact/hooks'
import uPlot from 'uplot'
import 'uplot/dist/uPlot.min.css'
import { appearance } from './theme'

const HEIGHT = 220

export interface Series {
  label: string
  /** The name of a colour of the theme. */
  tone: string
  values: (number | null)[]
}

interface ChartProps {
  description: string
  /** Epoch seconds. */
  times: number[]
  series: Series[]
  /** Stacked bars, in place of lines. */
  isStacked?: boolean
  range?: [number, number]
}

function dataOf({ times, series, isStacked }: ChartProps): uPlot.AlignedData {
  // The first series is drawn first and as the sum of all, so that each later one covers a part of it.
  const sums = (from: number): number[] =>
    times.map((_, at) => series.slice(from).reduce((sum, { values }) => sum + (values[at] ?? 0), 0))
  return [times, ...series.map(({ values }, index) => (isStacked ? sums(index) : values))]
}

function optionsOf(element: HTMLElement, latest: { current: ChartProps }): uPlot.Options {
  const colour = (name: string): string => getComputedStyle(element).getPropertyValue(`--${name}`)
  const { series, isStacked } = latest.current
  const axis = { stroke: colour('muted'), grid: { stroke: colour('line'), width: 1 }, ticks: { show: false } }
  const xRange = (_: uPlot, min: number, max: number): uPlot.Range.MinMax => {
    const { range, times } = latest.current
    const margin = isStacked ? (max - min) / (times.length - 1) / 2 : 0
    return range ?? [min - margin, max + margin]
  }
  return {
    width: element.clientWidth,
    height: HEIGHT,
    cursor: { drag: { x: false }, points: { show: !isStacked } },
    scales: {
      x: { range: xRange },
      y: isStacked ? { range: (_, __, max) => [0, Math.max(4, Math.ceil(max * 1.1))] } : {},
    },
    axes: [
      { ...axis, grid: { show: false }, space: 70 },
      {
        ...axis,
        ...(isStacked && { incrs: [1, 10, 100, 1e3, 1e4, 1e5, 1e6].flatMap((unit) => [unit, 2 * unit, 5 * unit]) }),
      },
    ],
    series: [
      {},
      ...series.map(({ label, tone }, index) => ({
        label,
        stroke: colour(tone),
        value: (_: uPlot, __: number, ___: number, at: number | null) =>
          at === null ? '' : (latest.current.series[index]?.values[at] ?? ''),
        ...(isStacked
          ? { fill: colour(tone), width: 0, paths: uPlot.paths.bars?.({ size: [0.7, 48] }), points: { show: false } }
          : { width: 2, spanGaps: true }),
      })),
    ],
  }
}

export function Chart(props: ChartProps): VNode {
  const holder = useRef<HTMLDivElement>(null)
  const plot = useRef<uPlot>(null)
  const latest = useRef(props)
  latest.current = props
  useEffect(() => {
    const element = holder.current as HTMLElement
    const made = new uPlot(optionsOf(element, latest), dataOf(latest.current), element)
    const observer = new ResizeObserver(() => made.setSize({ width: element.clientWidth, height: HEIGHT }))
    observer.observe(element)
    plot.current = made
    return () => {
      observer.disconnect()
      made.destroy()
    }
  }, [JSON.stringify(props.series.map(({ label }) => label)), appearance.value])
  useEffect(() => plot.current?.setData(dataOf(props)))
  return <div class="chart" ref={holder} role="img" aria-label={props.description} />
}
