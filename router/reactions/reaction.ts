import type { Actor, Creator } from '../../access/actors.js'
import type { ErrorBody } from '../../common/errors.js'
import { Closed, Label, OneOf } from '../../common/shapes.js'
import { isoTime, timeOrNull } from '../../common/time.js'
import { type Static, Type } from '../../common/typebox.js'
import { ACTION_FIELDS, type Action, actionView } from '../actions/action.js'
import type { Trouble } from '../actions/troubles.js'
import { PayloadCondition } from '../conditions.js'
import { type Guard, OnlyIf } from '../guards/guard.js'
import { reasonFor, type Skip } from '../guards/guards.js'

const Yes = Type.Optional(Type.Unsafe<true>({ enum: [true] }))
const When = Closed({
  topic: Type.Optional(Type.String({ description: 'An MQTT filter' })),
  deviceId: Type.Optional(Type.String()),
  group: Type.Optional(Type.String({ minLength: 1, maxLength: 128 })),
  condition: Type.Optional(PayloadCondition),
  offline: Yes,
  online: Yes,
  for: Type.Optional(Type.Number({ minimum: 0, maximum: 315_360_000, description: 'Seconds without a break' })),
})
export type When = Static<typeof When>

const OPTIONAL_FIELDS = {
  cooldown: Type.Optional(
    Type.Number({ minimum: 0, maximum: 315_360_000, description: 'Seconds, for each topic or device' }),
  ),
  status: Type.Optional(OneOf(['active', 'paused'])),
  onlyIf: Type.Optional(OnlyIf),
  ...ACTION_FIELDS,
}

export const NewReaction = Closed({ name: Label, when: When, ...OPTIONAL_FIELDS })
export const ReactionEdit = Closed({ name: Type.Optional(Label), when: Type.Optional(When), ...OPTIONAL_FIELDS })

export interface Reaction {
  reactionId: string
  name: string
  status: 'active' | 'paused'
  when: When
  onlyIf?: Guard[] | undefined
  /** Names what is remembered of its topics. A new trigger gets a new one, and so starts afresh. */
  memoryId: string
  cooldown: number
  action: Action
  creator: Creator
  createdAt: number
}

export interface Track {
  fireCount: number
  lastFiredAt?: number
  lastFailure?: ErrorBody & { timestamp: string }
  lastSkip?: Skip & { timestamp: string }
  /** Whether `guard_unknown` has been raised since its guards could last be judged. */
  isUnknownTold?: boolean
}

/** Whether its guards are part of its condition. Those of any other are tested once, when it would fire. */
export function isGated({ when, onlyIf }: Reaction): boolean {
  return when.condition !== undefined && onlyIf !== undefined
}

export function firingTrouble({ lastFailure, lastFiredAt = 0 }: Track = { fireCount: 0 }): Trouble | undefined {
  if (!lastFailure || Date.parse(lastFailure.timestamp) < lastFiredAt) return undefined
  return { timestamp: lastFailure.timestamp, code: 'firing_failed', message: lastFailure.message }
}

export function reactionView(reaction: Reaction, track: Track | undefined, reader: Actor): object {
  const { reactionId, name, status, when, onlyIf, cooldown, action, creator, createdAt } = reaction
  return {
    ...{ reactionId, name, status, when, onlyIf, cooldown },
    ...actionView(action, reader),
    fireCount: track?.fireCount ?? 0,
    lastFiredAt: timeOrNull(track?.lastFiredAt),
    lastFailure: track?.lastFailure ?? null,
    lastSkip: track?.lastSkip
      ? { timestamp: track.lastSkip.timestamp, reason: reasonFor(reader, track.lastSkip) }
      : null,
    createdBy: creator.name,
    createdAt: isoTime(createdAt),
  }
}
