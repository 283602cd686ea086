import uPlot from 'uplot'
import { decimalsFor, reading, spreadOf } from './words'

const LEAST_AXIS_WIDTH = 52
const DIGIT_WIDTH = 7
const AXIS_MARGIN = 10
/** As in plots.css, so that what stands above a chart lines up with it. */
const RIGHT_MARGIN = 16
const FONT = '12px system-ui, sans-serif'
const WHOLE_STEPS = [1, 10, 100, 1e3, 1e4, 1e5, 1e6].flatMap((unit) => [unit, 2 * unit, 5 * unit])
const DAY_SECONDS = 86_400

type Values = (number | null)[]

export interface Series {
  label: string
  /** The name of a colour of the theme. */
  tone: string
  values: Values
}

/** A stretch of time to shade, or with `from` equal to `to`, a line. */
export interface Mark {
  from: number
  to: number
  tone: string
}

/** Times are epoch seconds. */
export interface ChartProps {
  description: string
  times: number[]
  series: Series[]
  /** Stacked bars, in place of lines. */
  isStacked?: boolean
  /** What the values are, if not any number. Both start at zero. */
  scale?: 'counts' | 'rates' | undefined
  range?: [number, number] | undefined
  height?: number
  /** For charts that must line up. */
  axisWidth?: number
  /** The lowest and highest values, as a band around the line. */
  band?: [Values, Values]
  marks?: Mark[]
  /** Whether a `null` breaks the line. */
  hasGaps?: boolean
  /** Charts of one group share their pointer, and have no legend. */
  group?: string
  hidesTimes?: boolean
  onPoint?(index: number | undefined): void
  onZoom?(range: [number, number]): void
}

export function dataOf({ times, series, isStacked, band = [] as never }: ChartProps): uPlot.AlignedData {
  // The first series is drawn first and as the sum of all, so that each later one covers a part of it.
  const sums = (from: number): number[] =>
    times.map((_, at) => series.slice(from).reduce((sum, { values }) => sum + (values[at] ?? 0), 0))
  return [times, ...series.map(({ values }, index) => (isStacked ? sums(index) : values)), ...band]
}

/** In the reader's own way of writing times, as everywhere else. */
function timeLabels(_: uPlot, ticks: number[], __: number, ___: number, step: number): string[] {
  return ticks.map((tick) => {
    const date = new Date(tick * 1000)
    const isDay = step >= DAY_SECONDS || (date.getHours() === 0 && date.getMinutes() === 0 && step >= 60)
    if (isDay) return date.toLocaleDateString(undefined, { day: 'numeric', month: 'short' })
    return date.toLocaleTimeString(undefined, { timeStyle: step < 60 ? 'medium' : 'short' })
  })
}

/** Whether 1.2M and the like still tell the values apart. */
function suitsCompact(values: Values): boolean {
  const spread = spreadOf(values)
  const sizes = values.map((value) => Math.abs(value ?? 0))
  return sizes.some((size) => size >= 1e5) && sizes.every((size) => size < 50 * spread)
}

function valueLabels(_: uPlot, ticks: number[]): string[] {
  const format: Intl.NumberFormatOptions = suitsCompact(ticks)
    ? { notation: 'compact', maximumSignificantDigits: 5 }
    : { maximumSignificantDigits: 15 }
  return ticks.map((tick) => tick.toLocaleString(undefined, format))
}

/** Room for the longest label that an axis through these values may have. */
export function axisWidthFor(values: Values): number {
  if (suitsCompact(values)) return LEAST_AXIS_WIDTH + DIGIT_WIDTH
  const largest = values.reduce<number>((most, value) => Math.max(most, Math.abs(value ?? 0)), 0)
  const label = largest.toLocaleString(undefined, {
    minimumFractionDigits: decimalsFor(spreadOf(values) / 3 || largest),
    maximumFractionDigits: decimalsFor(spreadOf(values) / 3 || largest),
  })
  const sign = values.some((value) => value !== null && value < 0) ? 1 : 0
  return Math.max(LEAST_AXIS_WIDTH, (label.length + sign) * DIGIT_WIDTH + AXIS_MARGIN)
}

function drawMarks(plot: uPlot, marks: Mark[], colour: (name: string) => string): void {
  const { ctx, bbox } = plot
  const place = (time: number): number =>
    Math.round(Math.min(Math.max(plot.valToPos(time, 'x', true), bbox.left), bbox.left + bbox.width))
  ctx.save()
  for (const { from, to, tone } of marks) {
    ctx.fillStyle = colour(tone)
    ctx.globalAlpha = to > from ? 0.16 : 0.45
    ctx.fillRect(place(from), bbox.top, Math.max(place(to) - place(from), devicePixelRatio), bbox.height)
  }
  ctx.restore()
}

/** A value with none beside it has no line to be seen by. */
function lonePoints(plot: uPlot, index: number): number[] {
  const values = Array.from(plot.data[index] ?? [])
  const has = (at: number): boolean => typeof values[at] === 'number'
  return [...values.keys()].filter((at) => has(at) && !has(at - 1) && !has(at + 1))
}

export function optionsOf(element: HTMLElement, latest: { current: ChartProps }): uPlot.Options {
  const style = getComputedStyle(element)
  const colour = (name: string): string => style.getPropertyValue(`--${name}`).replace(/^#(.)(.)(.)$/, '#$1$1$2$2$3$3')
  const { series, isStacked, band, group, hasGaps, hidesTimes, onZoom, height = 200 } = latest.current
  const scale = isStacked ? 'counts' : latest.current.scale
  const axis = {
    stroke: colour('muted'),
    font: FONT,
    grid: { stroke: colour('line'), width: 1 },
    ticks: { show: false },
  }
  const xRange = (_: uPlot, min: number, max: number): uPlot.Range.MinMax => {
    const { range, times } = latest.current
    const margin = isStacked ? (max - min) / (times.length - 1) / 2 : 0
    return range ?? [min - margin, max + margin]
  }
  const zoom = (plot: uPlot): void => {
    const { left, width } = plot.select
    if (width > 4) latest.current.onZoom?.([plot.posToVal(left, 'x'), plot.posToVal(left + width, 'x')])
    plot.setSelect({ left: 0, top: 0, width: 0, height: 0 }, false)
  }
  const bars = (tone: string): uPlot.Series => ({
    ...{ fill: colour(tone), width: 0, points: { show: false } },
    paths: uPlot.paths.bars?.({ size: [0.7, 48] }),
  })
  const line = (tone: string): uPlot.Series => ({
    ...{ width: 1.75, spanGaps: !hasGaps, points: { show: false, fill: colour(tone), filter: lonePoints } },
    fill: scale && `${colour(tone)}14`,
  })
  return {
    width: element.clientWidth,
    height: height + (hidesTimes ? 0 : 22),
    padding: [8, RIGHT_MARGIN, hidesTimes ? 8 : 0, 0],
    legend: { show: !group },
    cursor: {
      y: false,
      drag: { x: onZoom !== undefined, setScale: false },
      points: { show: !isStacked && !band },
      ...(group && { sync: { key: group } }),
    },
    scales: {
      x: { range: xRange },
      y: scale ? { range: (_, __, max) => [0, Math.max(scale === 'counts' ? 1 : 0.1, max * 1.15)] } : {},
    },
    axes: [
      { ...axis, show: !hidesTimes, size: 30, grid: { show: false }, space: 80, values: timeLabels },
      {
        ...axis,
        size: latest.current.axisWidth,
        space: height < 120 ? 18 : 26,
        values: valueLabels,
        ...(scale === 'counts' && { incrs: WHOLE_STEPS }),
      },
    ],
    bands: band ? [{ series: [3, 2], fill: `${colour(series[0]?.tone ?? '')}30` }] : [],
    series: [
      { label: ' ', value: (_, time) => (time === null ? '' : new Date(time * 1000).toLocaleString()) },
      ...series.map(({ label, tone }, index) => ({
        label,
        stroke: colour(tone),
        value: (_: uPlot, __: number, ___: number, at: number | null) => {
          const values = latest.current.series[index]?.values ?? []
          const value = at === null ? null : values[at]
          return typeof value === 'number' ? reading(value, spreadOf(values)) : ''
        },
        ...(isStacked ? bars(tone) : line(tone)),
      })),
      ...(band ?? []).map(() => ({ stroke: 'transparent', points: { show: false } })),
    ],
    hooks: {
      drawAxes: [(plot) => drawMarks(plot, latest.current.marks ?? [], colour)],
      setCursor: [(plot) => latest.current.onPoint?.(plot.cursor.idx ?? undefined)],
      setSelect: [zoom],
    },
  }
}
