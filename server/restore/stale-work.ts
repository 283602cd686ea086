import { dropQueued } from '../../broker/sessions/drop-queued.js'
import { SECOND } from '../../common/clock.js'
import type { JsonObject } from '../../common/json.js'
import { isoTime } from '../../common/time.js'
import { PAGE_BYTES, PAGE_ENTRIES } from '../../persistence/backend.js'
import { Change } from '../../persistence/change.js'
import { under } from '../../persistence/keys.js'
import { lastLevel } from '../../persistence/listing.js'
import type { Runtime } from '../../persistence/runtime.js'
import { jsonOf, type Store, type Versioned } from '../../persistence/store.js'
import type { Command } from '../../router/commands/command.js'
import { OPEN } from '../../router/commands/command-keys.js'
import { CommandRecords } from '../../router/commands/command-records.js'
import { advance } from '../../router/commands/lifecycle.js'
import { idInContext, metadataIn } from '../../router/dialects/biot.js'
import { Dialects } from '../../router/dialects/dialects.js'
import { desiredFor, isRunning, type UsageSession } from '../../router/sessions/usage-session.js'
import { SESSION_RECORDS as USAGE_RECORDS } from '../../router/sessions/usage-sessions.js'
import { ShadowRecords } from '../../router/shadows/records.js'
import type { ShadowId } from '../../router/shadows/topics.js'
import { latestOccurrence, nextOccurrence } from '../../scheduler/recurrence.js'
import type { Run, Schedule } from '../../scheduler/schedule.js'
import { ScheduleRecords } from '../../scheduler/schedule-records.js'

const NOTE = 'Restored from a backup; it may have run since'

/** How much of each kind of work was called off. */
export interface CalledOff {
  commands: number
  queuedMessages: number
  usageSessions: number
  schedules: number
}

/** Ends the work that the old server may have done after the backup, so that no machine does it a second time. */
export async function callOffStaleWork(runtime: Runtime, workspace: string): Promise<CalledOff> {
  const dialects = new Dialects(workspace)
  return {
    commands: await cancelCommands(runtime),
    queuedMessages: await dropQueuedCommands(runtime, dialects),
    usageSessions: await stopUsageSessions(runtime),
    schedules: await skipOverdueRuns(runtime, dialects),
  }
}

async function cancelCommands(runtime: Runtime): Promise<number> {
  const records = new CommandRecords(runtime)
  const now = runtime.clock.now()
  async function* stale(): AsyncGenerator<Versioned<Command>> {
    for await (const page of runtime.store.scan(under(OPEN))) {
      for (const { key } of page) {
        const stored = await records.read(lastLevel(key))
        // One whose time has not come cannot have run.
        if (stored && (stored.value.attempts > 0 || (stored.value.notBefore ?? 0) <= now)) yield stored
      }
    }
  }
  return commitEach(runtime.store, stale(), async (change, stored) => {
    const { commandId, deviceId, type } = stored.value
    records.save(change, advance(stored.value, { kind: 'cancelled', note: NOTE }, now), stored)
    await rewriteOrder(runtime, change, { thing: deviceId, name: type }, ['commandId', commandId], (desired) => ({
      ...desired,
      metadata: { ...metadataIn(desired), state: 'IDLE' },
    }))
  })
}

/** What was published straight to a device's command topic waits in its MQTT session, and has no record. */
function dropQueuedCommands(runtime: Runtime, dialects: Dialects): Promise<number> {
  return dropQueued(runtime, (topic, owner) => dialects.addresseeOf(topic)?.deviceId === owner.name)
}

/** A device is told of a running session at each connection, which would start again one that has been stopped. */
async function stopUsageSessions(runtime: Runtime): Promise<number> {
  async function* running(): AsyncGenerator<Versioned<UsageSession>> {
    for await (const page of runtime.store.scan(under(USAGE_RECORDS))) {
      const records = page.map((entry) => ({ value: jsonOf<UsageSession>(entry), version: entry.version }))
      yield* records.filter(({ value }) => isRunning(value))
    }
  }
  return commitEach(runtime.store, running(), async (change, { value, version }) => {
    const { sessionId, deviceId: thing, usageName: name } = value
    const next: UsageSession = { ...value, status: 'stopping' }
    change.putJson(USAGE_RECORDS + sessionId, next, version)
    await rewriteOrder(runtime, change, { thing, name }, ['sessionId', sessionId], () => desiredFor(next))
  })
}

/** The runner would otherwise make up for the newest occurrence, if that is within its grace. */
async function skipOverdueRuns(runtime: Runtime, dialects: Dialects): Promise<number> {
  const records = new ScheduleRecords({ runtime, dialects })
  const now = runtime.clock.now()
  async function* overdue(): AsyncGenerator<{ scheduleId: string; first: number }> {
    for await (const { scheduleId, nextRunAt } of records.upcoming()) {
      if (nextRunAt !== null && nextRunAt <= now) yield { scheduleId, first: nextRunAt }
    }
  }
  return commitEach(runtime.store, overdue(), async (change, { scheduleId, first }) => {
    const stored = (await records.read(scheduleId)) as Versioned<Schedule>
    const lastDueAt = latestOccurrence(stored.value.timing, first, now)
    const nextRunAt = nextOccurrence(stored.value.timing, lastDueAt) ?? null
    const next: Schedule = { ...stored.value, nextRunAt, lastDueAt }
    if (nextRunAt === null) Object.assign(next, { status: 'finished', endedAt: now })
    const run: Run = { dueAt: isoTime(first), ranAt: null, outcome: 'missed' }
    if (lastDueAt > first) run.missedUntil = isoTime(now)
    records.addRun(change, scheduleId, run)
    records.save(change, next, stored)
  })
}

/** A biot device takes its orders from a shadow. This rewrites the shadow if it holds the given order. */
async function rewriteOrder(
  { store, clock }: Runtime,
  change: Change,
  shadow: ShadowId,
  [field, id]: ['commandId' | 'sessionId', string],
  rewrite: (desired: JsonObject) => JsonObject,
): Promise<void> {
  const draft = await new ShadowRecords(store).draft(shadow, () => {})
  const { desired } = draft.shadow.state
  if (!desired || idInContext(field, metadataIn(desired).context) !== id) return
  draft.replace(rewrite(desired), Math.floor(clock.now() / SECOND))
  draft.save(change)
}

/** Commits a page at a time, so that items share flushes and memory stays bounded. Returns how many there were. */
async function commitEach<Item>(
  store: Store,
  items: AsyncIterable<Item>,
  stage: (change: Change, item: Item) => Promise<void>,
): Promise<number> {
  let page: Change[] = []
  let bytes = 0
  let count = 0
  const commitPage = async (): Promise<void> => {
    await Promise.all(page.map((change) => store.commit(change)))
    page = []
    bytes = 0
  }
  for await (const item of items) {
    const change = new Change()
    await stage(change, item)
    count++
    for (const { value } of change.writes) bytes += value?.length ?? 0
    if (page.push(change) === PAGE_ENTRIES || bytes > PAGE_BYTES) await commitPage()
  }
  await commitPage()
  return count
}
