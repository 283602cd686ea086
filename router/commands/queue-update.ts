import type { Change } from '../../persistence/change.js'
import type { Versioned } from '../../persistence/store.js'
import type { OfferRequest } from '../dialects/fetching.js'
import { answerable, type Command, isOpen } from './command.js'
import type { CommandRecords, SavedCommand } from './command-records.js'
import { advance, type CommandEvent, isOnOffer } from './lifecycle.js'
import { passOn, type Siblings } from './succession.js'

/** Something that happens to a device's commands. */
export interface Task {
  event?: CommandEvent
  /** For news that may concern any of the commands that have been sent, or the one named: it gives their events. */
  judge?: (sent: Command[], named: Command | undefined) => [commandId: string, event: CommandEvent][]
  commandId?: string | undefined
  pick?: ((candidates: Command[]) => Command | undefined) | undefined
  /** The time of the due entry that this task uses up. */
  wokenAt?: number
  /** A request about what is on offer. It is handled after all events. */
  request?: OfferRequest
  /** Adds to the commit. */
  alongside?: ((change: Change, outcome: TaskResult) => void) | undefined
  /** A fact from the device, which is applied after an outage even though its sender was told of the failure. */
  isFact?: boolean
}

export interface TaskResult {
  command: Command | undefined
  isApplied: boolean
}

/** One device's commands as they will be after the next commit. */
export class QueueUpdate implements Siblings {
  /** What was read, by id: all open commands, and any ended one that an event is for. */
  readonly stored: Map<string, Versioned<Command>>
  readonly changed = new Map<string, Command>()
  /** Each state that a command has been in, in order. */
  readonly #steps: Command[] = []

  constructor(open: Map<string, Versioned<Command>>) {
    this.stored = open
  }

  get(id: string): Command | undefined {
    return this.changed.get(id) ?? this.stored.get(id)?.value
  }

  open(): Command[] {
    const open: Command[] = []
    for (const id of this.stored.keys()) {
      const command = this.get(id) as Command
      if (isOpen(command)) open.push(command)
    }
    return open
  }

  /** Whether the event changed anything. */
  apply(id: string, event: CommandEvent, now: number): boolean {
    const command = this.get(id)
    const next = command && advance(command, event, now)
    if (!next || next === command) return false
    this.changed.set(id, next)
    if (
      next.timeline !== command.timeline ||
      next.response !== command.response ||
      next.offer !== command.offer ||
      next.timed !== command.timed
    )
      this.#steps.push(next)
    passOn(this, command, next, now)
    return true
  }

  amend(id: string, fields: Partial<Command>): void {
    const command = this.get(id)
    if (command) this.changed.set(id, { ...command, ...fields })
  }

  positionOf({ commandId, position }: Command): number {
    return position ?? this.stored.get(commandId)?.version ?? 0
  }

  perform({ event, judge, commandId, pick, wokenAt }: Task, now: number): TaskResult {
    const id = commandId ?? pick?.(answerable(this.open()))?.commandId ?? ''
    if (wokenAt !== undefined) this.#wake(id, wokenAt)
    for (const [each, verdict] of judge?.(answerable(this.open()), this.get(id)) ?? []) this.apply(each, verdict, now)
    if (!event) return { isApplied: false, command: this.get(id) }
    // An approval must not beat an expiry that the loop has not got to yet.
    if (event.kind === 'approved') this.apply(id, { kind: 'tick' }, now)
    const isApplied = this.apply(id, event, now)
    if (isApplied && event.kind === 'lost') this.apply(id, { kind: 'tick' }, now)
    return { isApplied, command: this.get(id) }
  }

  serve({ commandId = '', handle }: OfferRequest, change: Change, now: number): void {
    const open = (): Command[] => this.open().filter(isOnOffer)
    // Nor must a request beat a deadline.
    for (const command of open()) this.apply(command.commandId, { kind: 'tick' }, now)
    handle(
      {
        open,
        named: () => (this.get(commandId)?.offer ? this.get(commandId) : undefined),
        report: (id, report) => {
          this.apply(id, { kind: 'reported', report }, now)
          return this.get(id) as Command
        },
      },
      change,
    )
  }

  saveIn(change: Change, records: CommandRecords): SavedCommand[] {
    return Array.from(this.changed, ([id, command]) => {
      const steps = this.#steps.filter(({ commandId }) => commandId === id)
      return records.save(change, command, this.stored.get(id), steps)
    })
  }

  /** What was on offer and what will be, if any offer has changed. */
  offers(): [before: Command[], after: Command[]] | undefined {
    if (![...this.changed].some(([id, { offer }]) => offer !== this.stored.get(id)?.value.offer)) return undefined
    return [Array.from(this.stored.values(), ({ value }) => value).filter(isOnOffer), this.open().filter(isOnOffer)]
  }

  /** The command's entry in the due index has been used up, so saving it must make a new one. */
  #wake(id: string, at: number): void {
    const command = this.get(id)
    if (command?.wakeAt === at) this.changed.set(id, { ...command, wakeAt: undefined })
  }
}
