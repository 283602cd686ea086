import { dropBridged } from '../../broker/bridges/restore.js'
import { isoTime } from '../../common/time.js'
import { commitEach } from '../../persistence/commit-each.js'
import { under } from '../../persistence/keys.js'
import { lastLevel } from '../../persistence/listing.js'
import type { Versioned } from '../../persistence/store.js'
import type { RestoreSteps, StaleWork } from '../../platforms/platform.js'
import { loadPlatforms } from '../../platforms/platforms.js'
import type { Command } from '../../router/commands/command.js'
import { OPEN } from '../../router/commands/command-keys.js'
import { CommandRecords } from '../../router/commands/command-records.js'
import { QueueUpdate } from '../../router/commands/queue-update.js'
import { Dialects } from '../../router/dialects/dialects.js'
import { passOverdueWaits } from '../../router/reactions/restore.js'
import { dropUnheard } from '../../router/reactions/unheard.js'
import type { Runtime } from '../../runtime/runtime.js'
import { latestOccurrence, nextOccurrence } from '../../scheduler/recurrence.js'
import type { Run, Schedule } from '../../scheduler/schedule.js'
import { ScheduleRecords } from '../../scheduler/schedule-records.js'
import { dropQueuedCommands } from './queued-commands.js'

/** How much of one kind of work was called off. */
export interface CalledOff extends Omit<StaleWork, 'callOff'> {
  count: number
}

async function restoreSteps(): Promise<RestoreSteps[]> {
  return (await loadPlatforms()).flatMap(({ restore }) => restore ?? [])
}

/** No plugin runs here, but the store has the topics of their dialects. */
export async function storedDialects(runtime: Runtime, workspace: string): Promise<Dialects> {
  const dialects = new Dialects(runtime)
  await dialects.start()
  for (const { dialect, firmware } of await restoreSteps()) {
    if (dialect) dialects.add(dialect(workspace))
    if (firmware) dialects.addFirmware(firmware)
  }
  return dialects
}

/** Ends the work that the old server may have done unrecorded, so that no machine does it a second time. */
export async function callOffStaleWork(runtime: Runtime, workspace: string, note: string): Promise<CalledOff[]> {
  const [platforms, dialects] = [await restoreSteps(), await storedDialects(runtime, workspace)]
  const kinds: StaleWork[] = [
    {
      name: 'commands',
      description: 'open commands cancelled',
      callOff: () => cancelCommands(runtime, platforms, note),
    },
    {
      name: 'queuedMessages',
      description: 'queued messages on command topics dropped',
      callOff: () => dropQueuedCommands(runtime, dialects),
    },
    { name: 'bridgedMessages', description: 'messages waiting for bridges dropped', callOff: dropBridged },
    ...platforms.flatMap(({ staleWork = [] }) => staleWork),
    {
      name: 'schedules',
      description: 'schedules with overdue runs skipped',
      callOff: () => skipOverdueRuns(runtime, dialects),
    },
  ]
  await dropUnheard(runtime)
  await passOverdueWaits(runtime)
  const calledOff: CalledOff[] = []
  for (const { callOff, ...kind } of kinds) calledOff.push({ ...kind, count: await callOff(runtime) })
  return calledOff
}

async function cancelCommands(runtime: Runtime, platforms: RestoreSteps[], note: string): Promise<number> {
  const records = new CommandRecords(runtime)
  const now = runtime.clock.now()
  async function* stale(): AsyncGenerator<Versioned<Command>> {
    for await (const page of runtime.store.scan(under(OPEN))) {
      for (const { key } of page) {
        const stored = await records.read(lastLevel(key))
        // One whose time has not come cannot have run, and a follow-up is owed whatever has.
        if (stored && !stored.value.follows && (stored.value.attempts > 0 || (stored.value.notBefore ?? 0) <= now))
          yield stored
      }
    }
  }
  return commitEach(runtime.store, stale(), async (change, stored) => {
    const { commandId, timed } = stored.value
    const pair = [stored, timed && (await records.read(timed.followUpId))].flatMap((each) => each ?? [])
    const update = new QueueUpdate(new Map(pair.map((each) => [each.value.commandId, each])))
    update.apply(commandId, { kind: 'cancelled', note, mayHaveRun: true }, now)
    update.saveIn(change, records)
    for (const { onCancel } of platforms) await onCancel?.(runtime, change, stored.value)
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
