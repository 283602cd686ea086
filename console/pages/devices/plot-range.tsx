import type { VNode } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import { type Choice, Field } from '../../ui/form'
import type { Range } from './telemetry-plots'

export const MINUTE = 60_000
export const SHORTEST_MS = 10 * MINUTE
const DAY = 24 * 60 * MINUTE
const STEP_MS = { hour: 60 * MINUTE, day: DAY, month: 30 * DAY }
const MOST_STEPS = 800
const UNITS = ['day', 'week', 'month', 'year'] as const
const PERIODS: Choice[] = [
  ['1', 'Last hour'],
  ['6', 'Last 6 hours'],
  ['24', 'Last 24 hours'],
  ['168', 'Last 7 days'],
  ['720', 'Last 30 days'],
  ['day', 'A day'],
  ['week', 'A week'],
  ['month', 'A month'],
  ['year', 'A year'],
  ['dates', 'Between dates'],
]
const NAMES: Record<Unit | 'zoomed', Intl.DateTimeFormatOptions> = {
  day: { dateStyle: 'full' },
  week: { dateStyle: 'medium' },
  month: { month: 'long', year: 'numeric' },
  year: { year: 'numeric' },
  zoomed: { dateStyle: 'medium', timeStyle: 'short' },
}

type Unit = (typeof UNITS)[number]
export type Step = keyof typeof STEP_MS

/** What a device's plots show. The calendar is the browser's. */
export interface View {
  /** A number of hours up to now, a unit of the calendar, or `dates`. */
  period: string
  /** Without it, the range is the one that has now in it. */
  fixed?: Range | undefined
  isZoomed?: boolean
  /** Empty for as much detail as fits. */
  step: Step | ''
}

export const FIRST_VIEW: View = { period: '24', step: '' }
const USUAL_STEPS: Record<string, Step> = { week: 'hour', month: 'day', year: 'day' }

const unitOf = (period: string): Unit | undefined => UNITS.find((unit) => unit === period)

/** The day, week, month or year that has `time` in it. A week begins on Monday. */
function calendarRange(unit: Unit, time: number): Range {
  const date = new Date(time)
  const [year, month, day] = [date.getFullYear(), date.getMonth(), date.getDate()]
  const edge = (ahead: number): number =>
    ({
      day: new Date(year, month, day + ahead),
      week: new Date(year, month, day - ((date.getDay() + 6) % 7) + 7 * ahead),
      month: new Date(year, month + ahead),
      year: new Date(year + ahead, 0),
    })[unit].getTime()
  return [edge(0), edge(1)]
}

/** `earliest` is when the device can first have reported. */
export function rangeOf({ period, fixed }: View, now: number, earliest: number): Range {
  if (fixed) return fixed
  const unit = unitOf(period)
  if (unit) return calendarRange(unit, now)
  if (period === 'dates') return [calendarRange('day', now - 6 * DAY)[0], calendarRange('day', now)[1]]
  const since = Math.max(now - Number(period) * 60 * MINUTE, Math.min(earliest, now - SHORTEST_MS))
  return [Math.floor(since / MINUTE) * MINUTE, now]
}

function stepsFor([start, end]: Range): Step[] {
  const fits = (step: Step): boolean => end - start > 1.5 * STEP_MS[step] && end - start < MOST_STEPS * STEP_MS[step]
  return (Object.keys(STEP_MS) as Step[]).filter(fits)
}

export function stepOf({ step }: View, range: Range): Step | undefined {
  return stepsFor(range).find((each) => each === step)
}

export function zoomed(view: View, first: number, last: number): View {
  const more = Math.max(0, SHORTEST_MS - (last - first)) / 2
  const fixed: Range = [Math.floor((first - more) / MINUTE) * MINUTE, Math.ceil((last + more) / MINUTE) * MINUTE]
  return { ...view, fixed, isZoomed: true }
}

interface Props {
  view: View
  range: Range
  now: number
  earliest: number
  onChange(view: View): void
}

function Dates({ view, range: [start, end], onChange }: Props): VNode {
  const written = (time: number): string => new Date(time).toLocaleDateString('sv-SE')
  const shown = [written(start), written(end - 1)]
  const [[from = '', to = ''], setTyped] = useState(shown)
  useEffect(() => setTyped(shown), shown)
  const set = (...dates: string[]): void => {
    const [first = 0, last = 0] = dates.map((date) => Date.parse(`${date}T12:00`))
    setTyped(dates)
    // A year that is still being typed is not meant yet.
    if (first > 0 && last >= first)
      onChange({ ...view, fixed: [calendarRange('day', first)[0], calendarRange('day', last)[1]] })
  }
  return (
    <>
      <Field label="From" type="date" isBound value={from} onChange={(typed) => set(typed, to)} />
      <Field label="To" type="date" isBound value={to} onChange={(typed) => set(from, typed)} />
      {to !== '' && to < from && <span class="bad">The end is before the start.</span>}
    </>
  )
}

export function RangeChooser(props: Props): VNode {
  const { view, range, now, earliest, onChange } = props
  const { period, fixed, isZoomed } = view
  const [start, end] = range
  const unit = isZoomed ? undefined : (unitOf(period) ?? (period === 'dates' ? 'dates' : undefined))
  const latest = (): void => onChange({ period, step: view.step })
  const shift = (direction: 1 | -1): void => {
    const ms = direction * (end - start)
    if (unit === 'dates') {
      const [first = 0, last = 0] = range.map((time) => calendarRange('day', time + ms + DAY / 2)[0])
      onChange({ ...view, fixed: [first, last] })
    } else if (unit) {
      const next = calendarRange(unit, direction > 0 ? end : start - 1)
      onChange({ ...view, fixed: next[1] > now ? undefined : next })
    } else if (end + ms >= now) latest()
    else onChange(zoomed(view, start + ms, end + ms))
  }
  const name = isZoomed ? NAMES.zoomed : unit && unit !== 'dates' && NAMES[unit]
  const steps = stepsFor(range)
  return (
    <>
      {!isZoomed && (
        <Field
          label="Show"
          value={period}
          choices={PERIODS}
          onChange={(chosen) => onChange({ period: chosen, step: USUAL_STEPS[chosen] ?? '' })}
        />
      )}
      {unit === 'dates' && <Dates {...props} />}
      {name && (
        <span class="muted">
          {new Intl.DateTimeFormat(undefined, name).formatRange(start, isZoomed ? end : end - 1)}
        </span>
      )}
      {isZoomed && (
        <button type="button" onClick={latest}>
          Back to now
        </button>
      )}
      <div class="joined">
        <button type="button" aria-label="Earlier" disabled={start <= earliest} onClick={() => shift(-1)}>
          ‹
        </button>
        <button type="button" aria-label="Later" disabled={!fixed || end > now} onClick={() => shift(1)}>
          ›
        </button>
      </div>
      {steps.length > 0 && (unit || end - start > DAY + MINUTE) && (
        <Field
          label="By"
          isBound
          value={stepOf(view, range) ?? ''}
          choices={[['', 'what fits'], ...steps]}
          onChange={(step) => onChange({ ...view, step: step as Step })}
        />
      )}
    </>
  )
}
