import type { VNode } from 'preact'
import { useEffect, useRef } from 'preact/hooks'
import uPlot from 'uplot'
import 'uplot/dist/uPlot.min.css'
import { axisWidthFor, type ChartProps, dataOf, optionsOf } from './chart-options'
import { appearance } from './theme'

export function Chart(props: ChartProps): VNode {
  const holder = useRef<HTMLDivElement>(null)
  const plot = useRef<uPlot>(null)
  const latest = useRef(props)
  const axisWidth = props.axisWidth ?? axisWidthFor(props.series.flatMap(({ values }) => values))
  latest.current = { ...props, axisWidth }
  useEffect(() => {
    const element = holder.current as HTMLElement
    const made = new uPlot(optionsOf(element, latest), dataOf(latest.current), element)
    const observer = new ResizeObserver(() => made.setSize({ width: element.clientWidth, height: made.height }))
    observer.observe(element)
    plot.current = made
    return () => {
      observer.disconnect()
      made.destroy()
    }
  }, [
    JSON.stringify(props.series.map(({ label }) => label)),
    props.hidesTimes,
    props.scale,
    axisWidth,
    appearance.value,
  ])
  useEffect(() => plot.current?.setData(dataOf(props)))
  return <div class="chart" ref={holder} role="img" aria-label={props.description} />
}
