import type { Versioned } from '../../persistence/store.js'
import { type Command, isOpen } from './command.js'
import { advance, type CommandEvent } from './lifecycle.js'

/** One device's commands as they will be after the next commit. */
export class QueueUpdate {
  /** What was read, by id: all open commands, and any ended one that an event is for. */
  readonly stored: Map<string, Versioned<Command>>
  readonly changed = new Map<string, Command>()
  /** Each state that a command has been in, in order. */
  readonly steps: Command[] = []

  constructor(open: ReadonlyMap<string, Versioned<Command>>) {
    this.stored = new Map(open)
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
    if (next.timeline !== command.timeline || next.response !== command.response) this.steps.push(next)
    return true
  }

  /** The command's entry in the due index has been used up, so saving it must make a new one. */
  wake(id: string, at: number): void {
    const command = this.get(id)
    if (command?.wakeAt === at) this.changed.set(id, { ...command, wakeAt: undefined })
  }
}
