import { type Command, isOpen, keysOf, NEVER } from './command.js'
import { isOwed } from './follow-up.js'
import type { CommandEvent } from './lifecycle.js'

/* What one of a device's commands does to the others. */

/** One device's commands during an update. */
export interface Siblings {
  get(id: string): Command | undefined
  open(): Command[]
  /** Its place in the order of all commits. */
  positionOf(command: Command): number
  apply(id: string, event: CommandEvent, now: number): boolean
  /** For what changes no status. */
  amend(id: string, fields: Partial<Command>): void
}

/** Passes a command's change on: to its follow-up, and to the follow-ups and commands that it takes the place of. */
export function passOn(siblings: Siblings, before: Command, next: Command, now: number): void {
  if (next.timed) tellFollowUp(siblings, before, next, now)
  if (next.attempts > before.attempts && next.moves) overtake(siblings, next, now)
  const isFirstSent = before.attempts === 0 && next.attempts > 0
  // Not at its sending, since one that never arrives would leave the device as the timed command has left it.
  const hasArrived = isOpen(before) && before.deliveredAt === undefined && next.deliveredAt !== undefined
  if (next.follows || !(isFirstSent || hasArrived) || keysOf(next).length === 0) return
  for (const followUp of siblings.open().filter((other) => isReplacedBy(other, next))) {
    siblings.amend(next.commandId, { replaces: followUp.commandId })
    if (hasArrived) siblings.apply(followUp.commandId, replacementBy(next, followUp), now)
  }
}

/** Ends what may no longer be sent: a timed command whose time is up, and all but the newest command of each key. */
export function supersede(siblings: Siblings, now: number): void {
  const newest = new Map<string, Command>()
  const rivals: Command[] = []
  for (const command of siblings.open()) {
    const { follows } = command
    if (follows && (follows.dueAt ?? NEVER) <= now) siblings.apply(follows.commandId, { kind: 'lapsed' }, now)
    if (!follows && keysOf(command).length > 0 && startOf(command) <= now) rivals.push(command)
  }
  rivals.sort((a, b) => (isNewer(siblings, a, b) ? -1 : 1))
  for (const command of rivals) {
    const keys = keysOf(command)
    const newer = keys.map((key) => newest.get(key)).find((each) => each !== undefined)
    // Else whoever needs approval could cancel anything without it.
    if (command.status !== 'awaiting_approval' && command.turn !== 'waiting')
      for (const key of keys) if (!newest.has(key)) newest.set(key, command)
    if (!newer || !siblings.apply(command.commandId, { kind: 'superseded', by: newer.commandId }, now)) continue
    if (command.attempts > 0 || command.isInDoubt) siblings.amend(newer.commandId, { isInDoubt: true })
    if (sharesKey(command, newer) || keys.every((key) => keysOf(newer).includes(key)))
      handOver(siblings, command, newer)
  }
}

/** The newer one now has to be confirmed in place of a follow-up. An older one that ends without an heir raises the alert. */
function handOver(siblings: Siblings, { commandId, replaces, deliveredAt, isInDoubt }: Command, newer: Command): void {
  if (!replaces || (deliveredAt === undefined && !isInDoubt)) return
  siblings.amend(newer.commandId, { replaces, isInDoubt: true })
  siblings.amend(commandId, { replaces: undefined })
}

function sharesKey({ options: { key } }: Command, other: Command): boolean {
  return key !== undefined && keysOf(other).includes(key)
}

function tellFollowUp(siblings: Siblings, before: Command, next: Command, now: number): void {
  const { followUpId, endsAt } = next.timed as NonNullable<Command['timed']>
  const hasEnded = isOpen(before) && !isOpen(next)
  if (endsAt !== undefined && endsAt !== before.timed?.endsAt)
    siblings.apply(followUpId, { kind: 'due', at: endsAt }, now)
  if (hasEnded && endsAt === undefined)
    siblings.apply(followUpId, { kind: 'cancelled', note: 'The command that it follows was never sent' }, now)
  else if (hasEnded && next.status !== 'completed' && (endsAt ?? NEVER) <= now)
    siblings.amend(followUpId, { isInDoubt: true })
}

/** No older command may be sent again, and set back what this one has moved. */
function overtake(siblings: Siblings, newer: Command, now: number): void {
  const { commandId, moves = [] } = newer
  for (const other of siblings.open()) {
    const shared = other.moves?.find((each) => moves.includes(each))
    if (shared === undefined || other.commandId === commandId || other.follows) continue
    siblings.apply(other.commandId, { kind: 'overtaken', note: `A newer command has set ${shared}: ${commandId}` }, now)
    if (other.moves?.every((each) => moves.includes(each))) handOver(siblings, other, newer)
  }
}

function isReplacedBy(followUp: Command, newer: Command): boolean {
  const { follows, type } = followUp
  if (!isOwed(followUp) || follows?.commandId === newer.commandId) return false
  // A role that must give a time could else lift it with any harmless command of that key.
  if (follows?.boundTo !== undefined && ![follows.boundTo, type].includes(newer.type)) return false
  return (
    isWhollyReplacedBy(followUp, newer) ||
    Object.keys(followUp.controls ?? {}).some((name) => takesOver(newer, followUp, name))
  )
}

/** Nor may such a role lift one control's time by setting another under the same key. */
function isWhollyReplacedBy(followUp: Command, newer: Command): boolean {
  const isByControl = followUp.follows?.boundTo !== undefined && Object.keys(followUp.controls ?? {}).length > 0
  return !isByControl && sharesKey(followUp, newer)
}

/** A `key` that is spelt like the control counts, but not against a role's limit. */
function takesOver(newer: Command, { follows }: Command, control: string): boolean {
  return (follows?.boundTo === undefined ? keysOf(newer) : Object.keys(newer.controls ?? {})).includes(control)
}

/** Of a follow-up that sets several controls, the others are still owed. */
function replacementBy(newer: Command, followUp: Command): CommandEvent {
  const names = isWhollyReplacedBy(followUp, newer) ? [] : Object.keys(followUp.controls ?? {})
  const kept = names.filter((name) => !takesOver(newer, followUp, name))
  return { kind: 'superseded', by: newer.commandId, kept }
}

function startOf({ options: { scheduledTime } }: Command): number {
  return scheduledTime === undefined ? 0 : Date.parse(scheduledTime)
}

/** One with a time of its own counts as made then. Others go by their commits, since the nodes' clocks may differ. */
function isNewer(siblings: Siblings, a: Command, b: Command): boolean {
  const timeOf = (each: Command): number => Math.max(startOf(each), each.createdAt)
  const byTime = startOf(a) > 0 || startOf(b) > 0 ? timeOf(a) - timeOf(b) : 0
  return (byTime || siblings.positionOf(a) - siblings.positionOf(b) || a.sequence - b.sequence) > 0
}
