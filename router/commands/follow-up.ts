import { SECOND } from '../../common/clock.js'
import { type Command, type Failure, hasAnswered, isOpen, NEVER } from './command.js'
import { after, end, enter, fail, requeue } from './transitions.js'

/* The part of the lifecycle that only a timed command and its follow-up have. */

const QUICK_RETRIES = 2
const LONGEST_PAUSE_SECONDS = 60
/** Of a timeline that would grow for ever, its start and its end are kept. */
const [FIRST_STEPS, LAST_STEPS] = [10, 30]

/** Whether it is a follow-up whose command may have reached the device. */
export function isOwed({ follows }: Command): boolean {
  return follows?.dueAt !== undefined
}

/** Ends a timed command's time now, unless that is over. */
export function cutShort(command: Command, now: number): Command {
  const { timed } = command
  return timed && (timed.endsAt ?? NEVER) > now ? { ...command, timed: { ...timed, endsAt: now } } : command
}

/** A timed command that is still open when its follow-up is due must not be sent again behind that. */
export function lapse(command: Command, now: number): Command {
  if (!isOpen(command)) return command
  if (hasAnswered(command))
    return { ...end(command, 'cancelled', now, 'Its time is up'), supersededBy: command.timed?.followUpId }
  return fail(command, { code: 'timeout', message: 'No answer before its time was up' }, now)
}

/** A follow-up's time can only come nearer. */
export function fallDue(command: Command, at: number, now: number): Command {
  const { follows } = command
  if (!follows || !isOpen(command) || (follows.dueAt ?? NEVER) <= at) return command
  const note = at > now ? `Due in ${(at - now) / SECOND} s` : 'Due at once'
  return { ...enter(command, 'queued', now, note), follows: { ...follows, dueAt: at }, notBefore: at }
}

/** When it becomes overdue, if it has yet to. */
export function overdueAt({ follows, options }: Command): number {
  return follows?.dueAt === undefined || follows.isOverdue ? NEVER : after(follows.dueAt, options.timeout)
}

export function markOverdue(command: Command, now: number): Command {
  const follows = { ...(command.follows as NonNullable<Command['follows']>), isOverdue: true as const }
  return { ...enter(command, command.status, now, 'Overdue'), follows }
}

/** In place of a follow-up's failure. */
export function tryAgain(command: Command, { code, message }: Failure, now: number): Command {
  const retries = command.retries + 1
  const isQuick = code === 'timeout' && retries <= QUICK_RETRIES
  const pause = isQuick ? 0 : Math.min(2 ** retries, LONGEST_PAUSE_SECONDS)
  const next = requeue(command, now, `${message}. It is tried again`)
  const { timeline } = next
  if (timeline.length > FIRST_STEPS + LAST_STEPS)
    timeline.splice(FIRST_STEPS, timeline.length - FIRST_STEPS - LAST_STEPS)
  return { ...next, retries, notBefore: after(now, pause) }
}

/** After a step back of the wall clock, so that what has been waited for still counts. */
export function shiftBack(command: Command, ms: number): Command {
  const shift = (time: number | undefined): number | undefined => (time === undefined ? undefined : time - ms)
  const { follows, notBefore, answerBy } = command
  if (!follows || !isOwed(command) || !isOpen(command)) return command
  const dueAt = shift(follows.dueAt)
  return { ...command, follows: { ...follows, dueAt }, notBefore: shift(notBefore), answerBy: shift(answerBy) }
}
