import { SECOND } from '../../common/clock.js'
import { type Command, copyOf, type Failure, type Status } from './command.js'

/* The small steps that a command's lifecycle is made of. */

export function after(time: number, seconds: number): number {
  return time + Math.ceil(seconds * SECOND)
}

export function enter(command: Command, status: Status, now: number, note?: string): Command {
  const next = copyOf(command)
  next.status = status
  next.timeline = command.timeline.concat([note ? [status, now, note] : [status, now]])
  return next
}

export function end(command: Command, status: Status, now: number, note?: string): Command {
  const ended = enter(command, status, now, note)
  ended.completedAt = now
  ended.answerBy = undefined
  ended.notBefore = undefined
  if (command.offer) ended.offer = { ...command.offer, changedAt: now, version: command.offer.version + 1 }
  return ended
}

export function fail(command: Command, failure: Failure, now: number): Command {
  return { ...end(command, 'failed', now), failure }
}

export function requeue(command: Command, now: number, note: string): Command {
  return { ...enter(command, 'queued', now, note), answerBy: undefined }
}
