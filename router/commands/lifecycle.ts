import { DAY, SECOND } from '../../common/clock.js'
import type { Json } from '../../common/json.js'
import { quote, shorten } from '../../common/text.js'
import {
  CONFIRMATIONS,
  type Command,
  type ControlProgress,
  copyOf,
  type Failure,
  hasAnswered,
  isOpen,
  isUnsent,
  NEVER,
} from './command.js'
import { cutShort, fallDue, isOwed, lapse, markOverdue, overdueAt, shiftBack, tryAgain } from './follow-up.js'
import { after, end, enter, fail, requeue } from './transitions.js'

const LONGEST_BACKOFF_MS = DAY

/** What a device can say of a command, in any dialect. `status` is its own word for it. */
export type Answer =
  | { kind: 'acknowledged' | 'progressed' | 'succeeded'; status: string; data?: Json | undefined }
  | { kind: 'failed'; status: string; data?: Json | undefined; failure: Failure }

/** A device's word on a command that it has fetched. The first one starts the command. */
export interface Report {
  answer: Answer
  via: string
  /** Sets the device's own deadline or, with `null`, removes it. */
  stepSeconds?: number | null | undefined
}

export type CommandEvent =
  | Answer
  | { kind: 'approved' | 'denied'; note: string; isAsked?: true }
  /** With `mayHaveRun`, it may have been sent though its record does not say so. */
  | { kind: 'cancelled'; note: string; isAsked?: true; mayHaveRun?: true }
  /** By a newer one with its key. `kept` are the controls of a follow-up that the newer one leaves alone. */
  | { kind: 'superseded'; by: string; kept?: string[] }
  /** A follow-up is given its time, and a timed command's has run out. */
  | { kind: 'due'; at: number }
  | { kind: 'lapsed' }
  /** As much time has passed as this deadline was away, whatever the wall clock says. */
  | { kind: 'reached'; deadline: number }
  /** Its batch has been stopped, which cancels it unless it is out. */
  | { kind: 'withdrawn'; note: string }
  /** A rollout has given it its turn, or a device that fetches its commands may now see it. */
  | { kind: 'turn' | 'offered' }
  | { kind: 'reported'; report: Report }
  /** What the device has said of some of the controls that it sets. */
  | { kind: 'evidence'; controls: Record<string, ControlProgress>; isMoving?: boolean }
  /** A newer one has been sent for one of its controls. */
  | { kind: 'overtaken'; note: string }
  | { kind: 'sent'; via: string }
  | { kind: 'delivered' | 'lost'; attempt: number }
  /** The connection would not take it, and would not the next time either. */
  | { kind: 'refused'; attempt: number; failure: Failure }
  /** Time has passed. */
  | { kind: 'tick' }

/** A command's whole state machine. An event that does not apply gives back the very same command. */
export function advance(command: Command, event: CommandEvent, now: number): Command {
  const next = step(command, event, now)
  // A device that fetches its commands may have read one that it never reported on.
  return next.timed && next.offer && next.timed.endsAt === undefined && !isOpen(next) ? cutShort(next, now) : next
}

function step(command: Command, event: CommandEvent, now: number): Command {
  switch (event.kind) {
    case 'approved':
      return command.status === 'awaiting_approval' ? enter(command, 'queued', now, event.note) : command
    case 'denied':
      return command.status === 'awaiting_approval'
        ? fail(command, { code: 'denied', message: event.note }, now)
        : command
    case 'cancelled':
      return cancel(command, event, now)
    case 'withdrawn':
      return isUnsent(command) ? cancel(command, event, now) : command
    case 'superseded':
      return isOpen(command) ? giveWay(command, event.by, event.kept ?? [], now) : command
    case 'due':
      return fallDue(command, event.at, now)
    case 'lapsed':
      return lapse(command, now)
    case 'reached':
      return deadlineOf(command) === event.deadline && now < event.deadline
        ? tick(shiftBack(command, event.deadline - now), now)
        : command
    case 'turn':
      return command.status === 'queued' && command.turn === 'waiting' ? takeTurn(command, now) : command
    case 'offered':
      return isSendable(command, now) && !command.offer
        ? { ...command, offer: { at: now, changedAt: now, version: 1 } }
        : command
    case 'reported':
      return takeReport(command, event.report, now)
    case 'evidence':
      return takeEvidence(command, event.controls, event.isMoving === true, now)
    case 'overtaken':
      return overtake(command, event.note, now)
    case 'sent':
      return isSendable(command, now) ? send(command, event.via, now) : command
    case 'delivered':
      return isOnItsWay(command, event.attempt) ? deliver(command, now) : command
    case 'lost':
      return isOnItsWay(command, event.attempt) ? lose(command, now) : command
    case 'refused':
      return isOnItsWay(command, event.attempt) || (isOnOffer(command) && command.attempts === event.attempt)
        ? fail(command, event.failure, now)
        : command
    case 'tick':
      return tick(command, now)
    default:
      return takeAnswer(command, event, now)
  }
}

export function isSendable({ status, turn, notBefore = 0, expiresAt }: Command, now: number): boolean {
  return status === 'queued' && turn !== 'waiting' && notBefore <= now && now < expiresAt
}

export function isOnOffer(command: Command): boolean {
  const isPaused = command.follows !== undefined && command.notBefore !== undefined
  return command.offer !== undefined && isOpen(command) && !isPaused
}

export function isOnItsWay({ status, attempts }: Command, attempt: number): boolean {
  return status === 'sent' && attempts === attempt
}

/** The next time at which a tick changes the command. */
export function deadlineOf(command: Command): number | undefined {
  if (!isOpen(command)) return undefined
  if (!command.follows) return stepDeadlineOf(command)
  const deadline = Math.min(stepDeadlineOf(command) ?? NEVER, overdueAt(command))
  return deadline < NEVER ? deadline : undefined
}

function stepDeadlineOf(command: Command): number | undefined {
  const { status, notBefore, expiresAt, answerBy } = command
  if (status === 'queued' && command.turn === 'waiting') return undefined
  if (status === 'sent') return Math.min(expiresAt, answerBy ?? expiresAt)
  return answerBy ?? notBefore ?? expiresAt
}

/** Cancelling a timed command that is out, or has ended, brings its follow-up forward. */
function cancel(command: Command, event: { note: string; isAsked?: true; mayHaveRun?: true }, now: number): Command {
  const stopped = command.attempts > 0 || event.mayHaveRun ? cutShort(command, now) : command
  if (!isOpen(command)) return stopped
  const ended = end(stopped, 'cancelled', now, event.note)
  if (ended.follows && isOwed(ended) && !event.isAsked) ended.follows = { ...ended.follows, isGivenUp: true }
  return ended
}

function giveWay(command: Command, by: string, kept: string[], now: number): Command {
  if (kept.length === 0) return { ...end(command, 'cancelled', now, `Superseded by ${by}`), supersededBy: by }
  const only = <Value>(all: Record<string, Value> = {}): Record<string, Value> =>
    Object.fromEntries(Object.entries(all).filter(([name]) => kept.includes(name)))
  const note = `Only ${kept.join(', ')} is left to it by ${by}`
  const next = {
    ...enter(command, command.status, now, note),
    payload: only(command.payload),
    controls: only(command.controls),
  }
  return takeEvidence(next, {}, false, now)
}

/** A follow-up does not fail, unless it is not safe to send again. */
function failOrRepeat(command: Command, failure: Failure, now: number): Command {
  return command.follows && !command.isOnce ? tryAgain(command, failure, now) : fail(command, failure, now)
}

function lose(command: Command, now: number): Command {
  if (!command.isOnce) return requeue(command, now, 'The connection dropped before delivery')
  const message = 'The connection dropped. It may have arrived, and is not safe to send again'
  return fail(command, { code: 'timeout', message }, now)
}

/** One that is out may still be confirmed. */
function overtake(command: Command, note: string, now: number): Command {
  if (!isOpen(command) || command.attempts === 0) return command
  if (command.status === 'queued' || hasAnswered(command)) return end(command, 'cancelled', now, note)
  return command.isOnce ? command : { ...command, isOnce: true }
}

function takeEvidence(
  command: Command,
  progress: Record<string, ControlProgress>,
  isMoving: boolean,
  now: number,
): Command {
  if (command.attempts === 0 || (!isOpen(command) && !wasGivenUp(command))) return command
  const next = { ...command, controls: { ...command.controls, ...progress } }
  const data = confirmationOf(next)
  if (data) return takeAnswer(next, { kind: 'succeeded', status: 'confirmed', data }, now)
  return isMoving ? takeAnswer(next, { kind: 'progressed', status: 'moving' }, now) : next
}

/** The least proof that any of its controls has, once all have some. */
function confirmationOf({ controls }: Command): Json | undefined {
  const all = Object.values(controls ?? {}).map(({ confirmedBy }) => confirmedBy)
  const least = all.includes(undefined) ? undefined : CONFIRMATIONS.find((each) => all.includes(each))
  return least && { confirmedBy: least }
}

/** For one that does not wait for a result. */
function complete(command: Command, now: number): Command {
  const ended = end(command, 'completed', now)
  if (command.controls) ended.response = { confirmedBy: 'none' }
  return ended
}

function takeTurn(command: Command, now: number): Command {
  const { notBefore = 0, options } = command
  const expiresAt = after(Math.max(now, notBefore), options.expireAfter)
  return { ...command, turn: 'given', expiresAt, notBefore: notBefore > now ? notBefore : undefined }
}

/** The end of a fetched command is final, since its device is told of it: a late result is only put on record. */
function takeReport(command: Command, { answer, via, stepSeconds }: Report, now: number): Command {
  const { offer } = command
  if (!offer) return command
  if (!isOpen(command)) return noteLateResult(command, answer, now)
  const next = copyOf(takeAnswer(command.status === 'queued' ? send(command, via, now) : command, answer, now))
  const stepEndsAt = stepSeconds === null ? undefined : stepSeconds ? after(now, stepSeconds) : offer.stepEndsAt
  next.offer = { at: offer.at, changedAt: now, version: offer.version + 1, stepEndsAt }
  if (next.answerBy !== undefined) next.answerBy = Math.min(next.answerBy, stepEndsAt ?? next.answerBy)
  return next
}

function send(command: Command, via: string, now: number): Command {
  const sent = enter(command, 'sent', now)
  sent.attempts++
  sent.sentAt = now
  sent.sentVia = via
  sent.notBefore = undefined
  sent.answerBy = after(now, command.options.timeout)
  if (sent.timed && sent.timed.endsAt === undefined)
    sent.timed = { ...sent.timed, endsAt: after(now, sent.options.for ?? 0) }
  return sent
}

function deliver(command: Command, now: number): Command {
  const delivered = markDelivered(command, now)
  const awaitsNothing = command.options.completeOn === 'delivery' || (command.controls && confirmationOf(command))
  return awaitsNothing ? complete(delivered, now) : delivered
}

function markDelivered(command: Command, now: number): Command {
  const delivered = enter(command, 'delivered', now)
  delivered.deliveredAt ??= now
  return delivered
}

function takeAnswer(command: Command, answer: Answer, now: number): Command {
  // Nothing that was never sent can be answered. One that waits for its retry can, and is then not retried.
  if (command.attempts === 0) return command
  if (wasGivenUp(command) && isResult(answer)) return takeResult({ ...command, failure: undefined }, answer, now)
  if (!isOpen(command)) return noteLateResult(command, answer, now)
  if (answer.kind === 'acknowledged' && hasAnswered(command)) return command
  const reached = command.status === 'queued' || command.status === 'sent' ? markDelivered(command, now) : command
  if (isResult(answer)) return takeResult(reached, answer, now)

  const status = answer.kind === 'acknowledged' ? 'acknowledged' : 'executing'
  const next = reached.status === status ? copyOf(reached) : enter(reached, status, now)
  next.acknowledgment ??= { status: answer.status, at: now }
  next.response = answer.data ?? next.response
  next.notBefore = undefined
  next.answerBy = after(now, command.options.completeWithin)
  return command.options.completeOn === 'result' ? next : complete(next, now)
}

function takeResult(command: Command, answer: Answer, now: number): Command {
  const ended = answer.kind === 'failed' ? failOrRepeat(command, answer.failure, now) : end(command, 'completed', now)
  ended.deliveredAt ??= now
  ended.response = answer.data ?? command.response
  return ended
}

function isResult({ kind }: Answer): boolean {
  return kind === 'succeeded' || kind === 'failed'
}

function wasGivenUp({ failure }: Command): boolean {
  return failure?.code === 'timeout' || failure?.code === 'no_result'
}

/** A command that was ended without its device's result keeps its status, but tells what the device then did. */
function noteLateResult(command: Command, answer: Answer, now: number): Command {
  const { status, timeline } = command
  const lacksResult = status === 'cancelled' || status === 'expired' || wasGivenUp(command)
  const isNoted = timeline.at(-2)?.[0] === status
  if (!lacksResult || isNoted || !isResult(answer)) return command
  const note =
    answer.kind === 'failed'
      ? `The device then reported a failure: ${answer.failure.message}`
      : 'The device then reported that it had carried it out'
  return { ...enter(command, status, now, note), response: answer.data ?? command.response }
}

function tick(command: Command, now: number): Command {
  const deadline = deadlineOf(command)
  if (deadline === undefined || now < deadline) return command
  if (deadline === overdueAt(command)) return tick(markOverdue(command, now), now)
  if (hasAnswered(command)) {
    const message =
      deadline === command.offer?.stepEndsAt
        ? 'No result within the time that the device had set itself'
        : `No result within ${command.options.completeWithin} s of the last answer`
    return tick(failOrRepeat(command, { code: 'no_result', message }, now), now)
  }
  // A follow-up that has paused is put on offer anew.
  if (deadline === command.notBefore)
    return tick({ ...command, notBefore: undefined, offer: command.follows ? undefined : command.offer }, now)
  if (command.status !== 'delivered' && deadline === command.expiresAt) {
    // A retry that finds no device does not make a command that once arrived an undelivered one.
    return command.deliveredAt === undefined ? end(command, 'expired', now) : timeOut(command, now)
  }
  return tick(retry(command, deadline, now) ?? timeOut(command, now), now)
}

function timeOut(command: Command, now: number): Command {
  const { controls, options } = command
  const unconfirmed = Object.entries(controls ?? {})
    .filter(([, { confirmedBy }]) => !confirmedBy)
    .map(([name, { reported }]) => (reported === undefined ? name : `${name}, which reported ${quote(reported)}`))
  const message =
    unconfirmed.length > 0
      ? shorten(`No confirmation within ${options.timeout} s of ${unconfirmed.join('; ')}`, 1000)
      : `No answer within ${options.timeout} s`
  return failOrRepeat(command, { code: 'timeout', message }, now)
}

/** Counts from the timeout and not from now, so that downtime does not bring back a command that is long stale. */
function retry(command: Command, timedOutAt: number, now: number): Command | undefined {
  const { retry: policy, expireAfter } = command.options
  if (!policy || command.isOnce || command.retries >= policy.count) return undefined
  const interval = policy.interval * SECOND
  const wait = policy.exponentialBackoff
    ? Math.max(Math.min(interval * 2 ** command.retries, LONGEST_BACKOFF_MS), interval)
    : interval
  const retryAt = Math.round(timedOutAt + wait)
  const expiresAt = command.deliveredAt === undefined ? command.expiresAt : after(retryAt, expireAfter)
  const retries = command.retries + 1
  const queued = requeue(command, now, `No answer; retry ${retries} of ${policy.count}`)
  return { ...queued, retries, expiresAt, notBefore: Math.min(retryAt, expiresAt) }
}
