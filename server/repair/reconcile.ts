import { AUDIT, indexAudit } from '../../access/audit.js'
import { indexPathOf, RETAINED, sizeOf } from '../../broker/delivery/retained.js'
import { putRetainedSize, RETAINED_SIZES } from '../../broker/delivery/retained-index.js'
import { unpackRetained } from '../../broker/delivery/retained-record.js'
import type { Entry } from '../../persistence/backend.js'
import { Change } from '../../persistence/change.js'
import { dueOfKey } from '../../persistence/due-index.js'
import { under } from '../../persistence/keys.js'
import { jsonOf, type Store, type Versioned } from '../../persistence/store.js'
import { purge } from '../../persistence/sweep.js'
import { type Command, isOpen } from '../../router/commands/command.js'
import { RECORDS } from '../../router/commands/command-keys.js'
import { CommandRecords } from '../../router/commands/command-records.js'
import { advance, type CommandEvent } from '../../router/commands/lifecycle.js'
import type { Runtime } from '../../runtime/runtime.js'
import { RUN_DUE, ScheduleRecords } from '../../scheduler/schedule-records.js'
import { storedDialects } from '../restore/stale-work.js'

const DERIVED = [
  ...['command-by-', 'command-open/', 'command-total/', 'command-outcomes/', 'batch-count/', 'rollout-line/'],
  ...['schedule-next/', 'schedule-status/', 'schedule-device/', 'schedule-group/', 'audit-by-', RETAINED_SIZES],
]

/** A timed command that nothing is sure to end. */
export interface UnendedCommand {
  deviceId: string
  commandId: string
  type: string
}

/** Salvaged records are of different times, so what follows from them is made anew: indexes, counts and deadlines. */
export async function reconcile(runtime: Runtime, workspace: string): Promise<UnendedCommand[]> {
  const { store } = runtime
  const commands = new CommandRecords(runtime)
  const schedules = new ScheduleRecords({ runtime, dialects: await storedDialects(runtime, workspace) })
  for (const prefix of DERIVED) await purge(store, under(prefix))
  await eachPage(store, 'due/', (change, page) => {
    for (const { key } of page) if (dueOfKey(key).kind === RUN_DUE) change.remove(key)
  })
  await eachPage(store, AUDIT, (change, page) => indexAudit.convert(change, page, store))
  await eachPage(store, 'schedule/', (change, page) => {
    for (const entry of page) schedules.reindex(change, jsonOf(entry))
  })
  // Without their senders, so they count against no device's share until they are next published.
  await eachPage(store, RETAINED, (change, page) => {
    for (const { key, value } of page) putRetainedSize(change, indexPathOf(key), sizeOf(unpackRetained(value).envelope))
  })

  const unended: UnendedCommand[] = []
  await eachPage(store, RECORDS, async (change, page) => {
    for (const command of page.map(jsonOf<Command>)) {
      const { timed, deviceId, commandId, type } = command
      commands.reindex(change, command)
      if (timed && !(await commands.read(timed.followUpId))) unended.push({ deviceId, commandId, type })
    }
  })
  for (const stored of await commands.readOpen()) {
    const { deviceId, commandId, type } = stored.value
    const event = await eventForFollowUp(runtime, commands, stored)
    if (!event) continue
    if (event.kind === 'cancelled') unended.push({ deviceId, commandId, type })
    const change = new Change()
    commands.save(change, advance(stored.value, event, runtime.clock.now()), stored)
    await store.commit(change)
  }
  return unended
}

/** A follow-up is owed whatever has been lost, unless it may have been sent and would act twice. */
async function eventForFollowUp(
  { clock }: Runtime,
  commands: CommandRecords,
  { value: { follows, isOnce } }: Versioned<Command>,
): Promise<CommandEvent | undefined> {
  if (!follows) return undefined
  const timed = (await commands.read(follows.commandId))?.value
  if (follows.dueAt === undefined && timed && isOpen(timed) && (timed.notBefore ?? 0) > clock.now()) return undefined
  if (isOnce && (follows.dueAt ?? 0) <= clock.now())
    return { kind: 'cancelled', note: 'The store was repaired. It may have run, and is not safe to send again' }
  return follows.dueAt === undefined ? { kind: 'due', at: clock.now() } : undefined
}

async function eachPage(
  store: Store,
  prefix: string,
  stage: (change: Change, page: Entry[]) => void | Promise<void>,
): Promise<void> {
  for await (const page of store.scan(under(prefix))) {
    const change = new Change()
    await stage(change, page)
    await store.commit(change)
  }
}
