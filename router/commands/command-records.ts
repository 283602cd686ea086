import { timeKey } from '../../common/ids.js'
import { Signal } from '../../common/signal.js'
import { Change } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import type { Filing } from '../../persistence/facet-index.js'
import { keyPart, under, unescapeKey } from '../../persistence/keys.js'
import { lastLevel } from '../../persistence/listing.js'
import { jsonOf, type Versioned } from '../../persistence/store.js'
import { purge } from '../../persistence/sweep.js'
import { FeedChannel } from '../../runtime/feed-channel.js'
import type { Runtime } from '../../runtime/runtime.js'
import { awaitsTurn, type Command, copyOf, isOpen, keysOf } from './command.js'
import { indexEnded } from './command-index.js'
import {
  batchCounts,
  ID_PREFIX,
  OPEN,
  OUTCOMES,
  openOf,
  outcomeKey,
  RECORDS,
  rolloutLine,
  TOTAL,
  WAITING,
} from './command-keys.js'
import { deadlineOf } from './lifecycle.js'

export const COMMAND_DUE = 'command'

function dueAt(at: number, { deviceId, commandId }: Command): Due {
  return { at, kind: COMMAND_DUE, id: `${deviceId}/${commandId}` }
}

/** A command as one commit has left it. */
export interface SavedCommand {
  command: Command
  /** The states that it has passed through on the way. */
  earlierSteps: Command[]
  /** Whether its followers would see a change. */
  isStep: boolean
}

/** Commands in the store, with the indexes, counters and deadlines that follow from them. */
export class CommandRecords {
  /** Fires with the change that ends a command, or gives it another end. */
  readonly ending = new Signal<[Change, Command]>()
  /** Fires with each change to a command, and what it was. */
  readonly saving = new Signal<[Change, Command, Command | undefined]>()
  /** Those that other nodes have saved: of the devices that this one holds or watches, and those that it has made. */
  readonly savedElsewhere: FeedChannel<SavedCommand>
  readonly #runtime: Runtime

  constructor(runtime: Runtime) {
    this.#runtime = runtime
    this.savedElsewhere = new FeedChannel(runtime, 'command')
  }

  read(commandId: string): Promise<Versioned<Command> | undefined> {
    return this.#runtime.store.getJson<Command>(RECORDS + keyPart(commandId))
  }

  /** Of one device, or of all. */
  async readOpen(deviceId?: string): Promise<Versioned<Command>[]> {
    const open: Versioned<Command>[] = []
    for await (const page of this.#runtime.store.scan(under(deviceId === undefined ? OPEN : openOf(deviceId)))) {
      for (const record of await Promise.all(page.map(({ key }) => this.read(lastLevel(key)))))
        if (record && isOpen(record.value)) open.push(record)
    }
    return open
  }

  /** Of one device, or of all. */
  async openIds(deviceId?: string): Promise<string[]> {
    const span = under(deviceId === undefined ? OPEN : openOf(deviceId))
    return (await this.#runtime.store.list({ ...span, keysOnly: true })).map(({ key }) => lastLevel(key))
  }

  countOpen(deviceId: string): Promise<number> {
    return this.#runtime.store.count(under(openOf(deviceId)))
  }

  async devicesWithOpen(): Promise<Set<string>> {
    const deviceIds = new Set<string>()
    for await (const page of this.#runtime.store.scan({ ...under(OPEN), keysOnly: true })) {
      for (const { key } of page) deviceIds.add(unescapeKey(key.slice(OPEN.length, key.lastIndexOf('/'))))
    }
    return deviceIds
  }

  save(change: Change, next: Command, stored?: Versioned<Command>, steps = [next]): SavedCommand {
    const before = stored?.value
    const keepsPosition = stored && next.position === undefined && isOpen(next) && keysOf(next).length > 0
    const value = this.#withWake(change, keepsPosition ? { ...next, position: stored.version } : next, !stored)
    this.saving.emit(change, value, before)
    change.putJson(RECORDS + value.commandId, value, stored?.version ?? 0)
    if (!before) change.add(TOTAL, 1)
    if (isOpen(value) && !before) change.putNew(openOf(value.deviceId) + value.commandId, '')
    if (!isOpen(value) && before && isOpen(before)) change.remove(openOf(value.deviceId) + value.commandId)
    if (before?.status !== value.status) {
      if (before) this.#countStatus(change, before, 'out')
      this.#countStatus(change, value, before && !isOpen(before) ? 'in' : 'first')
      if (!isOpen(value)) this.ending.emit(change, value)
    }
    if (value.turn) this.#lineUp(change, value, before)
    const saved = { command: value, earlierSteps: steps.slice(0, -1), isStep: steps.length > 0 }
    const node = value.madeOn === this.#runtime.nodes.id ? undefined : value.madeOn
    this.savedElsewhere.post(change, saved, { device: value.deviceId, node })
    return saved
  }

  /** For a repaired store, which has no indexes and counts. */
  reindex(change: Change, command: Command): void {
    const { deviceId, commandId, wakeAt, turn } = command
    change.add(TOTAL, 1)
    if (isOpen(command)) change.put(openOf(deviceId) + commandId, '')
    if (wakeAt !== undefined) this.#runtime.due.add(change, dueAt(wakeAt, command))
    if (turn) this.#lineUp(change, command, undefined)
    this.#countStatus(change, command, 'in')
  }

  async sweep(cutoff: number): Promise<void> {
    const { store } = this.#runtime
    for await (const page of store.scan({ from: RECORDS, to: RECORDS + ID_PREFIX + timeKey(cutoff) })) {
      const change = new Change()
      for (const entry of page) {
        const command = jsonOf<Command>(entry)
        if ((command.completedAt ?? cutoff) >= cutoff) continue
        change.remove(entry.key, entry.version)
        change.add(TOTAL, -1)
        indexEnded(change, command, 'out')
      }
      await store.commit(change)
    }
    await purge(store, { from: OUTCOMES, to: OUTCOMES + timeKey(cutoff) })
  }

  /** An entry that is too early stays, since most commands end before it; if not, the command just gets a new one. */
  #withWake(change: Change, command: Command, isNew: boolean): Command {
    const { due } = this.#runtime
    const { wakeAt } = command
    const deadline = deadlineOf(command)
    if (wakeAt === deadline || (wakeAt !== undefined && deadline !== undefined && wakeAt < deadline)) return command
    if (wakeAt !== undefined) due.remove(change, dueAt(wakeAt, command))
    if (deadline !== undefined) due.add(change, dueAt(deadline, command), isNew)
    const next = copyOf(command)
    next.wakeAt = deadline
    return next
  }

  #lineUp(change: Change, command: Command, before: Command | undefined): void {
    const batchId = command.source?.batchId ?? ''
    const shift = (test: (each: Command) => boolean): number =>
      Number(test(command)) - Number(before ? test(before) : 0)
    const waiting = shift(awaitsTurn)
    const inLine = shift((each) => awaitsTurn(each) && each.status === 'queued')
    if (waiting !== 0) change.add(batchCounts(batchId) + WAITING, waiting)
    if (inLine > 0) change.put(rolloutLine(batchId) + command.commandId, '')
    if (inLine < 0) change.remove(rolloutLine(batchId) + command.commandId)
  }

  #countStatus(change: Change, command: Command, filing: Filing): void {
    const sign = filing === 'out' ? -1 : 1
    const { status, source, completedAt } = command
    if (source?.batchId) change.add(batchCounts(source.batchId) + status, sign)
    if (completedAt === undefined) return
    change.add(outcomeKey(status, completedAt), sign)
    indexEnded(change, command, filing)
  }
}
