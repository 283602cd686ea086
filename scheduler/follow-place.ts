import { DAY } from '../common/clock.js'
import { isSameJson } from '../common/json.js'
import type { Place } from '../common/sun.js'
import { Change, retryOnConflict } from '../persistence/change.js'
import type { Runtime } from '../runtime/runtime.js'
import { nextOccurrence } from './recurrence.js'
import type { ScheduleRecords } from './schedule-records.js'
import { nextSunRun } from './sun-timing.js'

/** The place that the schedules were last moved to. */
const KEY = 'schedule-place'

/** Moves the schedules that have no place of their own, if the server's has changed. With none, they keep the last. */
export async function followPlace(runtime: Runtime, records: ScheduleRecords, place: Place | undefined): Promise<void> {
  const { store, clock } = runtime
  if (!place || store.outage || isSameJson((await store.getJson(KEY))?.value, place)) return
  const move = async (id: string): Promise<void> => {
    const stored = await records.read(id)
    const { timing: old, nextRunAt, endedAt } = stored?.value ?? {}
    if (!stored || !old?.sun || old.location || endedAt !== null || isSameJson(old.sun.place, place)) return
    const sun = { ...old.sun, place }
    const timing = { ...old, sun, firstRunAt: nextSunRun(sun, old.timezone, clock.now()) ?? old.firstRunAt }
    // The day that has had its run gets no second one, a little later at the new place.
    const after = Math.max(clock.now(), (stored.value.lastDueAt ?? 0) + DAY / 2)
    const next = nextRunAt === null ? null : nextOccurrence(timing, after)
    const end = next === undefined && { status: 'finished' as const, endedAt: clock.now() }
    const change = new Change()
    records.save(change, { ...stored.value, timing, nextRunAt: next ?? null, ...end }, stored)
    await store.commit(change)
  }
  for await (const ids of records.bySun()) await Promise.all(ids.map((id) => retryOnConflict(() => move(id))))
  await store.commitOrDefer(new Change().putJson(KEY, place))
}
