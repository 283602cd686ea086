import type { Device } from '../../access/principals.js'
import { DAY, MINUTE, SECOND } from '../../common/clock.js'
import type { JsonObject } from '../../common/json.js'
import { isoTime } from '../../common/time.js'
import type { Runtime } from '../../runtime/runtime.js'
import { evaluate } from '../conditions.js'
import { booleanIn, numberIn } from '../readings/values.js'
import type { Outages } from '../telemetry/outages.js'
import type { Point, TelemetryHistory } from '../telemetry/telemetry-history.js'
import { advance, type Episode, type Facts } from '../watches/episode.js'
import type { Watch } from '../watches/watch.js'
import { conditionOf, type RuleSettings, watchedBy } from './rule.js'

const DAYS = 7
const MOST_DEVICES = 50

interface Parts {
  runtime: Runtime
  telemetryHistory: TelemetryHistory
  outages: Outages
  zone: string
}

export interface Preview {
  /** `null` if history cannot tell, for the `reason`. */
  count: number | null
  reason?: string
  days: number
  /** How many of the rule's devices were looked at, and how many it has. */
  devices: number
  ofDevices: number
  lastAt: string | null
}

/** What became known of a device, and when. */
type Moment = Pick<Facts, 'now' | 'holds' | 'heardAt'> & { mayClear?: boolean }

/** How often a rule would have fired. History has each minute's lowest and highest value, so it is exact to the minute. */
export async function preview(parts: Parts, rule: RuleSettings, all: Device[]): Promise<Preview> {
  const { clock, limits } = parts.runtime
  const days = Math.min(DAYS, limits.telemetryDays)
  const devices = all.slice(0, MOST_DEVICES)
  const scope = { days, devices: devices.length, ofDevices: all.length, lastAt: null }
  const isText = [conditionOf(rule), rule.clearWhen].some(
    (each) => each && (numberIn(each.value) ?? booleanIn(each.value)) === undefined,
  )
  if (days === 0) return { ...scope, count: null, reason: 'No history is kept (SIGNALBOX_TELEMETRY_DAYS)' }
  if (isText) return { ...scope, count: null, reason: 'History keeps numbers, and on or off, but no text' }
  const range = { from: clock.now() - days * DAY, to: clock.now() }
  let [count, lastAt] = [0, 0]
  for (const device of devices) {
    const times = firingsOf(rule, await momentsOf(parts, rule, device, range), range.to)
    count += times.length
    lastAt = Math.max(lastAt, times.at(-1) ?? 0)
    await new Promise(setImmediate)
  }
  return { ...scope, count, lastAt: lastAt ? isoTime(lastAt) : null }
}

async function momentsOf(
  { telemetryHistory, outages, zone }: Parts,
  rule: RuleSettings,
  device: Device,
  range: { from: number; to: number },
): Promise<Moment[]> {
  const { when, clearWhen } = rule
  if (when.offline) {
    return (await outages.of(device, range)).flatMap(({ from, to }) => [
      { now: Date.parse(from), holds: true },
      ...(to ? [{ now: Date.parse(to), holds: false }] : []),
    ])
  }
  const read = async (fields: string[] | undefined, points: number): Promise<Record<string, Point[]>> =>
    (await telemetryHistory.read(device, { ...range, fields, points, zone })).series
  // For a silence of any field, the one that is reported most stands for all.
  const mostReported = async (): Promise<string | undefined> =>
    Object.entries(await read(undefined, 1)).sort(([, [a]], [, [b]]) => (b?.count ?? 0) - (a?.count ?? 0))[0]?.[0]
  const field = when.field ?? (await mostReported())
  if (field === undefined) return []
  const series = await read([...new Set([field, clearWhen?.field ?? field])], (DAYS * DAY) / MINUTE + 1)
  const condition = conditionOf(rule)
  if (!condition) return (series[field] ?? []).map(({ time }) => ({ now: Date.parse(time), heardAt: Date.parse(time) }))

  const state: JsonObject = {}
  const asMeant = (each: typeof condition): typeof condition => ({
    ...each,
    value: numberIn(each.value) ?? Number(booleanIn(each.value)),
  })
  const [asked, clearing] = [asMeant(condition), clearWhen && asMeant(clearWhen)]
  const minutes = Object.entries(series).flatMap(([name, points]) => points.map((point) => ({ name, ...point })))
  return minutes
    .sort((a, b) => (a.time < b.time ? -1 : 1))
    .flatMap(({ name, time, min, max }) => {
      const before = evaluate(asked, state) === true
      // A minute with both is taken to have crossed the limit once.
      const isHighFirst = (evaluate(asked, { ...state, [name]: max }) === true) === before
      return (isHighFirst ? [max, min] : [min, max]).map((value) => {
        Object.defineProperty(state, name, { value, enumerable: true, configurable: true })
        const mayClear = !clearing || evaluate(clearing, state) === true
        return { now: Date.parse(time), holds: evaluate(asked, state) === true, mayClear }
      })
    })
}

/** By the very function that judges a live device. */
function firingsOf(rule: RuleSettings, moments: Moment[], end: number): number[] {
  const watch: Watch = { ...watchedBy(rule), id: '', onFire: () => {} }
  // History knows only the minute of a reading.
  if (watch.when.silent) watch.seconds = Math.max(watch.seconds, (MINUTE + SECOND) / SECOND)
  const times: number[] = []
  let episode: Episode | undefined
  let last: Moment | undefined
  const step = (moment: Moment): void => {
    const { next, event } = advance(watch, episode, { downMs: 0, upSince: 0, mayClear: true, isKnown: true, ...moment })
    if (event === 'fire') times.push(moment.now)
    episode = next
  }
  for (const moment of [...moments, undefined]) {
    const dueAt = episode?.dueAt ?? Infinity
    if (last && dueAt < (moment?.now ?? end + 1)) step({ ...last, now: dueAt })
    if (moment) step(moment)
    last = moment
  }
  return times
}
