import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import type { Command, ReadingInfo } from '../../client/records'
import { link } from '../../client/route'
import { fullTime, toneOf } from '../../ui/basics'
import { Chart } from '../../ui/chart'
import { axisWidthFor, type Mark } from '../../ui/chart-options'
import { reading, spreadOf } from '../../ui/words'
import type { Alert } from '../alerts/records'
import { withUnit } from './readings'

/** With more commands than this, a line through the plots for each would hide them. */
const MOST_LINES = 25
/** A silence of so many times the usual breaks the line. */
const GAP = 3

/** Epoch milliseconds. */
export type Range = [number, number]

export interface Point {
  time: string
  min: number
  mean: number
  max: number
}

export interface Outage {
  from: string
  to: string | null
}

interface Plotted extends ReadingInfo {
  name: string
  points: Point[]
  isSwitch?: boolean
  isControl?: boolean
}

interface Props {
  range: Range
  now: number
  fields: Plotted[]
  /** If the points go by the calendar. */
  step: string | undefined
  /** How much time each point stands for. */
  stepSeconds: number
  outages: Outage[]
  alerts: Alert[]
  commands: Command[]
  commandCount: number
  onZoom(from: number, to: number): void
}

const secondsOf = (time: string): number => Date.parse(time) / 1000

/** Only ever 0 or 1, as a boolean is. */
export function isSwitch(points: Point[]): boolean {
  return points.every(({ min, max }) => [0, 1].includes(min) && [0, 1].includes(max))
}

function extremesOf(points: Point[]): number[] {
  return points.flatMap(({ min, max }) => [min, max])
}

function withGaps(points: Point[]): { time: number; point?: Point }[] {
  const times = points.map(({ time }) => secondsOf(time))
  const waits = times.map((time, at) => time - (times[at - 1] ?? time))
  const usual = waits.toSorted((a, b) => a - b)[Math.floor(waits.length / 2)] ?? 0
  return points.flatMap((point, at) => {
    const own = { time: times[at] as number, point }
    return (waits[at] ?? 0) > GAP * usual ? [{ time: own.time - usual }, own] : [own]
  })
}

/** A control stays as it is until its next report. Of a step with several values, the last is not known. */
function withHolds(points: Point[], stepSeconds: number, until: number): { time: number; point?: Point }[] {
  return points.flatMap((point, at) => {
    const next = points[at + 1]
    const own = { time: secondsOf(point.time), point }
    const last = (next ? secondsOf(next.time) : until) - stepSeconds
    if (last <= own.time) return [own]
    return [own, point.min === point.max ? { time: last, point } : { time: last }]
  })
}

interface PlotProps extends Pick<Props, 'range' | 'now' | 'step' | 'stepSeconds' | 'onZoom'> {
  field: Plotted
  marks: Mark[]
  axisWidth: number
  isLast: boolean
}

function stepName(time: string, step: string | undefined): string {
  if (step === 'month') return new Date(time).toLocaleDateString(undefined, { month: 'long', year: 'numeric' })
  return step === 'day' ? new Date(time).toLocaleDateString(undefined, { dateStyle: 'full' }) : fullTime(time)
}

function Plot({ field, marks, range, now, step, stepSeconds, axisWidth, isLast, onZoom }: PlotProps): VNode {
  const { points, unit, label: name = field.name } = field
  const [pointedAt, setPointedAt] = useState<number>()
  const steps = field.isControl ? withHolds(points, stepSeconds, Math.min(now, range[1]) / 1000) : withGaps(points)
  const column = (figure: 'min' | 'mean' | 'max'): (number | null)[] =>
    steps.map(({ point }) => point?.[figure] ?? null)
  const point = pointedAt === undefined ? points.at(-1) : steps[pointedAt]?.point
  const spread = spreadOf(extremesOf(points))
  const shown = (value: number): string =>
    field.isSwitch && value % 1 === 0 ? (value ? 'on' : 'off') : withUnit(reading(value, spread), unit)
  return (
    <div>
      <p class="caption">
        <span title={field.name}>{name}</span> <strong>{point && shown(point.mean)}</strong>
        {point && point.min < point.max && <small>{`mean of ${shown(point.min)} to ${shown(point.max)}`}</small>}
        {point && (step || pointedAt !== undefined) && <small>{stepName(point.time, step)}</small>}
      </p>
      <Chart
        description={`${name} over time`}
        group="telemetry"
        height={isSwitch(points) ? 56 : 110}
        scale={isSwitch(points) ? 'counts' : undefined}
        axisWidth={axisWidth}
        hasGaps
        hidesTimes={!isLast}
        range={[range[0] / 1000, range[1] / 1000]}
        // In the middle of its step, or a value would seem to change before the command that changed it.
        times={steps.map(({ time }) => Math.min(time + stepSeconds / 2, range[1] / 1000))}
        series={[{ label: name, tone: 'accent', values: column('mean') }]}
        band={[column('min'), column('max')]}
        marks={marks}
        onPoint={setPointedAt}
        onZoom={([from, to]) => onZoom(from * 1000, to * 1000)}
      />
    </div>
  )
}

/** Commands, outages and alerts, along the same time axis as the plots below. */
function Events({
  range: [start, end],
  now,
  outages,
  alerts,
  commands,
  commandCount,
  axisWidth,
}: Props & { axisWidth: number }): VNode {
  const share = (time: string | null): number =>
    Math.min(Math.max(((time ? Date.parse(time) : now) - start) / (end - start), 0), 1)
  return (
    <div>
      <p class="caption">
        <span>Commands</span>
        <small>
          {commandCount > commands.length
            ? `the newest ${commands.length} of ${commandCount.toLocaleString()}`
            : commandCount || 'none'}
        </small>
        <small class="key">
          <i class="good" /> completed <i class="bad" /> failed <i class="warn" /> expired <i class="outage" /> offline
          {alerts.length > 0 && (
            <>
              {' '}
              <i class="alerted" /> alert
            </>
          )}
        </small>
      </p>
      <div class="events" style={{ marginLeft: `${axisWidth}px` }}>
        {outages.map(({ from, to }) => (
          <span
            key={from}
            role="img"
            class="outage"
            title={`Offline from ${fullTime(from)}${to ? ` to ${fullTime(to)}` : ''}`}
            style={{ left: `${100 * share(from)}%`, width: `${100 * (share(to) - share(from))}%` }}
          />
        ))}
        {alerts.map(({ alertId, title, since, resolvedAt }) => (
          <a
            key={alertId}
            tabIndex={-1}
            href={link('alerts', alertId)}
            class="alerted"
            title={`${title}, from ${fullTime(since)}`}
            style={{ left: `${100 * share(since)}%`, width: `${100 * (share(resolvedAt) - share(since))}%` }}
          >
            <span class="hidden">{`Alert: ${title}`}</span>
          </a>
        ))}
        {commands.toReversed().map(({ commandId, type, status, timestamp }) => (
          // The keyboard has the Commands tab, and is spared so many stops.
          <a
            key={commandId}
            tabIndex={-1}
            href={link('commands', commandId)}
            class={toneOf(status)}
            title={`${type}, ${status.replaceAll('_', ' ')}, ${fullTime(timestamp)}`}
            style={{ left: `${100 * share(timestamp)}%` }}
          >
            <span class="hidden">{`${type} ${status}`}</span>
          </a>
        ))}
      </div>
    </div>
  )
}

/** A plot for each field, since their scales have nothing in common. */
export function TelemetryPlots(props: Props): VNode | null {
  const { range, now, fields, step, stepSeconds, outages, alerts, commands, onZoom } = props
  if (fields.length + outages.length + alerts.length + commands.length === 0) return null
  const lined = commands.length > MOST_LINES ? commands.filter(({ status }) => status === 'failed') : commands
  const marks = [
    ...outages.map(({ from, to }) => ({
      from: secondsOf(from),
      to: to ? secondsOf(to) : now / 1000,
      tone: 'muted',
    })),
    ...lined.slice(0, MOST_LINES).map(({ timestamp, status }) => {
      const tone = ['good', 'bad', 'warn'].find((each) => each === toneOf(status)) ?? 'muted'
      return { from: secondsOf(timestamp), to: secondsOf(timestamp), tone }
    }),
  ]
  const alertMarks = (name: string): Mark[] =>
    alerts
      .filter(({ field }) => field === name)
      .map(({ since, resolvedAt }) => ({
        from: secondsOf(since),
        to: resolvedAt ? secondsOf(resolvedAt) : now / 1000,
        tone: 'bad',
      }))
  const axisWidth = Math.max(axisWidthFor([]), ...fields.map(({ points }) => axisWidthFor(extremesOf(points))))
  return (
    <div class="plots">
      <Events {...props} axisWidth={axisWidth} />
      {fields.map((field, at) => (
        <Plot
          key={field.name}
          {...{ field, range, now, step, stepSeconds, axisWidth, onZoom }}
          marks={[...marks, ...alertMarks(field.name)]}
          isLast={at === fields.length - 1}
        />
      ))}
    </div>
  )
}
