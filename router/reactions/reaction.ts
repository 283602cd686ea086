import type { Actor, Creator } from '../../access/actors.js'
import type { ErrorBody } from '../../common/errors.js'
import { Closed, Label, OneOf } from '../../common/shapes.js'
import { isoTime, timeOrNull } from '../../common/time.js'
import { Type } from '../../common/typebox.js'
import { ACTION_FIELDS, type Action, actionView } from '../actions/action.js'
import type { Trouble } from '../actions/troubles.js'
import { Condition } from '../conditions.js'

const When = Closed({ topic: Type.String({ description: 'An MQTT filter' }), condition: Type.Optional(Condition) })
const OPTIONAL_FIELDS = {
  cooldown: Type.Optional(Type.Number({ minimum: 0, maximum: 315_360_000, description: 'Seconds, for each topic' })),
  status: Type.Optional(OneOf(['active', 'paused'])),
  ...ACTION_FIELDS,
}

export const NewReaction = Closed({ name: Label, when: When, ...OPTIONAL_FIELDS })
export const ReactionEdit = Closed({ name: Type.Optional(Label), when: Type.Optional(When), ...OPTIONAL_FIELDS })

export interface Reaction {
  reactionId: string
  name: string
  status: 'active' | 'paused'
  when: { topic: string; condition?: Condition }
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
}

export function firingTrouble({ lastFailure, lastFiredAt = 0 }: Track = { fireCount: 0 }): Trouble | undefined {
  if (!lastFailure || Date.parse(lastFailure.timestamp) < lastFiredAt) return undefined
  return { timestamp: lastFailure.timestamp, code: 'firing_failed', message: lastFailure.message }
}

export function reactionView(reaction: Reaction, track: Track | undefined, reader: Actor): object {
  const { reactionId, name, status, when, cooldown, action, creator, createdAt } = reaction
  return {
    ...{ reactionId, name, status, when, cooldown },
    ...actionView(action, reader),
    fireCount: track?.fireCount ?? 0,
    lastFiredAt: timeOrNull(track?.lastFiredAt),
    lastFailure: track?.lastFailure ?? null,
    createdBy: creator.name,
    createdAt: isoTime(createdAt),
  }
}
