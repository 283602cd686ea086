import type { Json, JsonObject } from '../../common/json.js'
import type { Change } from '../../persistence/change.js'
import type { Condition } from '../conditions.js'

/** Exactly one of the first four. `field` narrows `silent` to the readings of one field. */
export interface Watched {
  condition?: Condition | undefined
  offline?: true | undefined
  online?: true | undefined
  silent?: true | undefined
  field?: string | undefined
}

/** What a watch's owner is told of an episode. */
export interface Finding {
  deviceId: string
  deviceUid: string
  /** When it began to hold. For silence, that is the last reading or the start of the watch. */
  since: number
  /** Of the condition's field. */
  value: Json | undefined
  /** The reading that decided it, or else the device's `state`. It is empty if neither was needed. */
  fields: JsonObject
  /** Whether it began with something that a reaction did. */
  isEcho: boolean
}

/** Something to look out for on each of some devices. Its owner stores it, and sets it on every node. */
export interface Watch {
  /** Letters, digits, `_` and `-`. What is remembered belongs to it, so a watch with a new meaning needs a new one. */
  id: string
  /** With neither, it covers every device. */
  deviceIds?: readonly string[] | undefined
  group?: string | undefined
  when: Watched
  /** How long that must hold without a break. */
  seconds: number
  /** With this, an episode goes on until it is true of the device's `state` and `when` is not. */
  clearWhen?: Condition | undefined
  /** Silence is then the plain age of the last reading. */
  countsDowntime?: boolean
  /** Asked as a reading comes: whether a reaction's command has caused it. */
  isEcho?(deviceId: string): boolean
  /** These add to the commit that begins or ends the episode. It may lose a race, so they must do nothing else. */
  onFire(change: Change, finding: Finding): Promise<void> | void
  /** `isGone` if the device was deleted or has left the group. An `online` watch is never cleared. */
  onClear?(change: Change, finding: Finding, isGone: boolean): Promise<void> | void
}
