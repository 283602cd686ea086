import { timeKey, timeOfKey } from '../common/ids.js'
import { Signal } from '../common/signal.js'
import type { Span } from './backend.js'
import type { Change } from './change.js'

const PREFIX = 'due/'

/** How far ahead each tick reads the index. */
export const LOOK_AHEAD_MS = 2000

/** Something that must happen at a time. `id` is part of a key, so text from outside goes through `keyPart`. */
export interface Due {
  at: number
  kind: string
  id: string
}

/**
 * Called at or after the time, until a commit removes the entry. It may be called for an entry that is outdated, or on
 * several nodes at once, so it checks its record and commits with that record's version.
 */
export type DueHandler = (due: Due) => Promise<void>

export function dueKey({ at, kind, id }: Due): string {
  return `${PREFIX}${timeKey(at)}/${kind}/${id}`
}

export function dueOfKey(key: string): Due {
  const [, time = '', kind = '', ...id] = key.split('/')
  return { at: timeOfKey(time), kind, id: id.join('/') }
}

export function dueBefore(time: number): Span {
  return { from: PREFIX, to: PREFIX + timeKey(time) }
}

/** The one stored index of all deadlines. The scheduler's loop reads it and calls the handlers. */
export class DueIndex {
  readonly added = new Signal<[Due]>()
  readonly handlers = new Map<string, DueHandler>()

  /** It `isNew` if its id has never been in the index. */
  add(change: Change, due: Due, isNew = false): Change {
    return change[isNew ? 'putNew' : 'put'](dueKey(due), '').afterCommit(() => this.added.emit(due))
  }

  remove(change: Change, due: Due): Change {
    return change.remove(dueKey(due))
  }
}
