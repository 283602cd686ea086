import type { Principals } from '../../access/principals.js'
import { type Cancel, DAY, SECOND } from '../../common/clock.js'
import type { Signal } from '../../common/signal.js'
import { shorten } from '../../common/text.js'
import type { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { ServerAlerts } from '../alerts/server-alerts.js'
import { type Command, isOpen } from './command.js'
import type { CommandRecords } from './command-records.js'
import { isOwed } from './follow-up.js'
import { deadlineOf } from './lifecycle.js'
import type { Queues } from './queues.js'

/** Clocks that differ by less are taken to agree. */
const STEP_MS = 2 * SECOND
const LONGEST_TIMER_MS = 24 * DAY

interface Parts {
  runtime: Runtime
  serverAlerts: ServerAlerts
  principals: Principals
  records: CommandRecords
  queues: Queues
  changed: Signal<[Command, boolean?]>
}

/** Sees to it that a follow-up is not late for a wall clock that steps back, and tells of each that is not confirmed. */
export class FollowUpWatch {
  readonly #parts: Parts
  readonly #timers = new Map<string, { deadline: number; cancel: Cancel }>()

  constructor(parts: Parts) {
    this.#parts = parts
    parts.records.saving.listen((change, next, before) => before && this.#raiseIfUnkept(change, next, before))
  }

  start(): void {
    const { runtime, changed } = this.#parts
    changed.listen((command) => command.follows && this.#watch(command))
    runtime.store.recovery.onStart(() => this.#watchAll())
  }

  async #watchAll(): Promise<void> {
    const { runtime, queues } = this.#parts
    for (const command of (await queues.allOpen()).filter(isOwed)) {
      // A board with no clock battery starts in the past, and cannot tell how long it was off.
      const isInThePast = runtime.clock.now() + STEP_MS < (command.timeline.at(-1)?.[1] ?? 0)
      if (isInThePast) this.#catchUp(command)
      else this.#watch(command)
    }
  }

  stop(): void {
    for (const { cancel } of this.#timers.values()) cancel()
    this.#timers.clear()
  }

  /** The due index goes by the wall clock. This timer does not, and acts only if that has fallen behind. */
  #watch(command: Command): void {
    const { clock } = this.#parts.runtime
    const { commandId } = command
    const [known, deadline] = [this.#timers.get(commandId), deadlineOf(command)]
    if (known?.deadline === deadline) return
    known?.cancel()
    this.#timers.delete(commandId)
    if (deadline === undefined || deadline - clock.now() > LONGEST_TIMER_MS) return
    const cancel = clock.after(Math.max(deadline - clock.now(), 0), () => {
      this.#timers.delete(commandId)
      if (clock.now() + STEP_MS < deadline) this.#catchUp(command)
    })
    this.#timers.set(commandId, { deadline, cancel })
  }

  #catchUp(command: Command): void {
    const { commandId, deviceId } = command
    const event = { kind: 'reached', deadline: deadlineOf(command) ?? 0 } as const
    this.#parts.queues.of(deviceId).report({ commandId, event, isFact: true })
  }

  #raiseIfUnkept(change: Change, next: Command, before: Command): void {
    if (!next.follows && !next.replaces) return
    const { commandId, deviceId } = next
    const trouble = troubleOf(next, before)
    const { principals, serverAlerts } = this.#parts
    const cause = { code: 'follow_up_overdue', subject: commandId, deviceId } as const
    const name = principals.device(deviceId)?.label ?? deviceId
    // On a busy server, one commit can make it overdue and end it.
    if (trouble || hasFallenOverdue(next, before)) {
      const message = trouble
        ? `${name} may still be running: its ${wordsFor(next)} ${trouble}`
        : `${name} may have run too long: its ${wordsFor(next)} was overdue, and is now ${next.status}`
      serverAlerts.raise(change, { ...cause, message, isWorse: true })
    } else if (next.status === 'completed' && isOpen(before))
      serverAlerts.clear(change, cause, `${name} has confirmed its ${wordsFor(next)}`)
  }
}

function hasFallenOverdue(next: Command, before: Command): boolean {
  return next.follows?.isOverdue === true && !before.follows?.isOverdue
}

function troubleOf(next: Command, before: Command): string | undefined {
  const { status, follows, failure, timeline, options } = next
  if (!isOpen(before)) return undefined
  if (isOpen(next)) {
    const isNew = hasFallenOverdue(next, before)
    return isNew ? `is not confirmed ${options.timeout} s after it was due, and is still being tried` : undefined
  }
  const cause = failure?.message ?? timeline.at(-1)?.[2] ?? `It has ${status}`
  const hasFailed = status === 'failed' || status === 'expired'
  if (follows)
    return isOwed(next) && (hasFailed || follows.isGivenUp) ? `cannot be tried any more. ${cause}` : undefined
  // If it has not arrived, the follow-up stands. If it is timed, so does its own.
  const isLeftAlone =
    status !== 'completed' && (next.deliveredAt !== undefined || next.isInDoubt) && next.timed?.endsAt === undefined
  return isLeftAlone ? `took the place of a follow-up, and is not confirmed. ${cause}` : undefined
}

function wordsFor({ type, payload, controls, follows }: Command): string {
  const shown = (value: unknown): string => (typeof value === 'boolean' ? (value ? 'on' : 'off') : String(value))
  const settings = Object.entries(payload).map(([name, value]) => `${name} ${shown(value)}`)
  return `${follows ? 'follow-up' : 'command'} "${controls ? shorten(settings.join(', '), 200) : type}"`
}
