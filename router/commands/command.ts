import type { Json, JsonObject } from '../../common/json.js'
import { isoTime, timeOrNull } from '../../common/time.js'
import type { Condition } from '../conditions.js'
import type { WrittenProperties } from '../written-properties.js'

export const OPEN_STATUSES = ['awaiting_approval', 'queued', 'sent', 'delivered', 'acknowledged', 'executing'] as const
export const FINAL_STATUSES = ['completed', 'failed', 'expired', 'cancelled'] as const
export const STATUSES = [...OPEN_STATUSES, ...FINAL_STATUSES] as const
export type Status = (typeof STATUSES)[number]

export const PRIORITIES = ['high', 'normal', 'low'] as const

/** As a time: the last that a date can hold. */
export const NEVER = 8.64e15

export interface Retry {
  count: number
  interval: number
  exponentialBackoff?: boolean | undefined
}

/** With every default filled in. Durations are seconds. */
export interface Options {
  timeout: number
  completeWithin: number
  completeOn: 'result' | 'ack' | 'delivery'
  ackRequired: boolean
  priority: (typeof PRIORITIES)[number]
  expireAfter: number
  scheduledTime?: string | undefined
  retry?: Retry | undefined
  condition?: Condition | undefined
  key?: string | undefined
  for?: number | undefined
  then?: { type: string; payload: JsonObject } | undefined
}

export interface Failure {
  code: 'device_error' | 'rejected' | 'too_large' | 'timeout' | 'no_result' | 'denied'
  message: string
}

/** What made a command, if not a request for just that one. */
export interface Source {
  batchId?: string | undefined
  scheduleId?: string | undefined
  reactionId?: string | undefined
}

/** How a device that fetches its commands sees one. */
export interface Offer {
  at: number
  changedAt: number
  /** Counts from 1, and rises with each report and with the end. */
  version: number
  /** A deadline that the device has set itself. */
  stepEndsAt?: number | undefined
}

export interface Timed {
  followUpId: string
  /** When its follow-up is due. It is set at the first sending. */
  endsAt?: number | undefined
}

export interface Follows {
  commandId: string
  /** Absent while the command that it follows cannot have reached the device. */
  dueAt?: number | undefined
  isOverdue?: true
  /** It was cancelled, and not by a user or a newer command. */
  isGivenUp?: true
  /** The type of the command that it follows, if its sender was not free to send that without it. */
  boundTo?: string | undefined
}

/** From the least proof to the most. */
export const CONFIRMATIONS = ['none', 'unchanged', 'report', 'answer'] as const

/** How far one control of a `set` has got. */
export interface ControlProgress {
  confirmedBy?: (typeof CONFIRMATIONS)[number]
  /** What it has last reported, which is not what is wanted. */
  reported?: string | number | boolean
  isMoving?: true | undefined
}

/** Never changed in place. Times are epoch milliseconds. */
export interface Command {
  commandId: string
  deviceId: string
  type: string
  status: Status
  payload: JsonObject
  options: Options
  metadata: JsonObject
  createdBy: string
  /** Tells its sender from a later one of the same name. Before format 3 it was not noted. */
  senderUid?: string | undefined
  createdAt: number
  source?: Source | undefined
  /** The node of a cluster that was asked for it, where its sender most likely waits. */
  madeOn?: string | undefined
  /** Its place in line, which a step of the wall clock does not change. */
  sequence: number
  /** A message that is sent as it is, in place of the dialect's. */
  verbatim?: { topic: string; text: string; isQuiet: boolean; properties?: WrittenProperties | undefined } | undefined
  /** The roles that may approve it. */
  approvers?: string[] | undefined
  /** Only in a rollout. */
  turn?: 'waiting' | 'given' | undefined
  /** Set once a device that fetches its commands may see it. */
  offer?: Offer | undefined
  /** Only for a described device: each control of a `set`, or none for a command that nothing can confirm. */
  controls?: Record<string, ControlProgress> | undefined
  /** Only for a described device: what it moves, which several controls may. Once a newer command has moved one of these, it is not sent again. */
  moves?: string[] | undefined
  timed?: Timed | undefined
  follows?: Follows | undefined
  /** For one with a key: that of the commit which made it, once that is no longer its version. */
  position?: number | undefined
  supersededBy?: string | undefined
  /** The follow-up that it takes the place of. */
  replaces?: string | undefined
  /** A command before it was ended while it was out, so the device's last report may be about to change. */
  isInDoubt?: true | undefined
  /** It is not sent again, not even after a dropped connection: that would do it twice, or undo a newer one. */
  isOnce?: true | undefined

  /** Its scheduled time or that of its next retry, until that has come. */
  notBefore?: number | undefined
  expiresAt: number
  /** When the wait for the device's answer or result ends. */
  answerBy?: number | undefined
  /** The time of its entry in the due index, which may be before its deadline. */
  wakeAt?: number | undefined
  attempts: number
  retries: number
  /** The connection that it was last sent to. */
  sentVia?: string | undefined
  sentAt?: number | undefined
  deliveredAt?: number | undefined
  completedAt?: number | undefined
  acknowledgment?: { status: string; at: number } | undefined
  response?: Json | undefined
  failure?: Failure | undefined
  timeline: [status: Status, at: number, note?: string][]
}

/** Written out, so that all commands have one shape. Spreading them took a tenth of a busy server's time. */
export function copyOf(command: Command): Command {
  return {
    commandId: command.commandId,
    deviceId: command.deviceId,
    type: command.type,
    status: command.status,
    payload: command.payload,
    options: command.options,
    metadata: command.metadata,
    createdBy: command.createdBy,
    senderUid: command.senderUid,
    createdAt: command.createdAt,
    source: command.source,
    madeOn: command.madeOn,
    sequence: command.sequence,
    verbatim: command.verbatim,
    approvers: command.approvers,
    turn: command.turn,
    offer: command.offer,
    controls: command.controls,
    moves: command.moves,
    timed: command.timed,
    follows: command.follows,
    position: command.position,
    supersededBy: command.supersededBy,
    replaces: command.replaces,
    isInDoubt: command.isInDoubt,
    isOnce: command.isOnce,
    notBefore: command.notBefore,
    expiresAt: command.expiresAt,
    answerBy: command.answerBy,
    wakeAt: command.wakeAt,
    attempts: command.attempts,
    retries: command.retries,
    sentVia: command.sentVia,
    sentAt: command.sentAt,
    deliveredAt: command.deliveredAt,
    completedAt: command.completedAt,
    acknowledgment: command.acknowledgment,
    response: command.response,
    failure: command.failure,
    timeline: command.timeline,
  } satisfies Record<keyof Command, unknown>
}

export function isOpen({ status }: Pick<Command, 'status'>): boolean {
  return status !== 'completed' && status !== 'failed' && status !== 'expired' && status !== 'cancelled'
}

const NO_KEYS: readonly string[] = []

export function keysOf({ options: { key }, controls }: Command): readonly string[] {
  if (key === undefined) return controls ? Object.keys(controls) : NO_KEYS
  return [key, ...Object.keys(controls ?? {})]
}

export function hasAnswered({ status }: Command): boolean {
  return status === 'acknowledged' || status === 'executing'
}

export function isUnsent({ status }: Command): boolean {
  return status === 'queued' || status === 'awaiting_approval'
}

export function awaitsTurn(command: Command): boolean {
  return command.turn === 'waiting' && isOpen(command)
}

export function inSendingOrder(a: Command, b: Command): number {
  return PRIORITIES.indexOf(a.options.priority) - PRIORITIES.indexOf(b.options.priority) || a.sequence - b.sequence
}

/** Those of some open commands that have been sent, oldest first. */
export function answerable(open: Command[]): Command[] {
  return open
    .filter(({ attempts }) => attempts > 0)
    .sort((a, b) => (a.sentAt ?? 0) - (b.sentAt ?? 0) || inSendingOrder(a, b))
}

export function commandView(command: Command): object {
  const { commandId, deviceId, type, payload, options, metadata, status, acknowledgment, timed, follows } = command
  return {
    commandId,
    deviceId,
    type,
    payload,
    options: follows ? { ...options, expireAfter: null } : options,
    metadata,
    status,
    timestamp: isoTime(command.createdAt),
    timeoutSeconds: options.timeout,
    sentAt: timeOrNull(command.sentAt),
    deliveredAt: timeOrNull(command.deliveredAt),
    completedAt: timeOrNull(command.completedAt),
    acknowledgment: acknowledgment ? { status: acknowledgment.status, timestamp: isoTime(acknowledgment.at) } : false,
    response: command.response ?? null,
    failure: command.failure ?? null,
    attempts: command.attempts,
    createdBy: command.createdBy,
    timeline: command.timeline.map(([status, at, note]) => ({ status, timestamp: isoTime(at), note })),
    approvers: command.approvers,
    awaitsTurn: awaitsTurn(command) || undefined,
    ...(timed && { followUpId: timed.followUpId, endsAt: timeOrNull(timed.endsAt) }),
    ...(follows && {
      follows: follows.commandId,
      dueAt: timeOrNull(follows.dueAt),
      overdue: follows.isOverdue === true,
    }),
    supersededBy: command.supersededBy,
    batchId: command.source?.batchId,
    scheduleId: command.source?.scheduleId,
    reactionId: command.source?.reactionId,
  }
}
