import { Refusal } from '../common/errors.js'

export interface Write {
  key: string
  /** With neither this nor `add`, the key is removed. */
  value: Buffer | string | undefined
  /** The version that the key must have: 0 for none, or `ANY_VERSION`. */
  expect: number | undefined
  /** Added to the key's counter. A counter that reaches 0 is removed. */
  add: number | undefined
  /** The value is not stored, but is for the feed of other nodes, whom the key names. */
  post?: Post
  /** The key has never been stored, so if it is removed soon, the database need not hear of it at all. */
  isNew?: true
}

export type Post = 'event' | 'message' | 'follow' | 'unfollow'

/** The key must be there. */
export const ANY_VERSION = -1

/** Writes that are stored all together or not at all, and what is to happen once they are. */
export class Change {
  readonly writes: Write[] = []
  readonly effects: (() => void)[] = []
  /** Lets the change into a full store, although it does more than remove. */
  mayUseReserve = false
  /**
   * Nobody is told that it is stored, so it need not wait for the disk. For that it may pass earlier commits, unless they
   * have one of its keys, or its `source`.
   */
  isLazy = false
  /** Whose changes must keep their order, such as a client's. */
  source: object | string | undefined = undefined
  /** Its place in the order of all commits, and the version of what it has written. It is set before its effects run. */
  position = 0
  #undo: (() => void)[] | undefined

  put(key: string, value: Buffer | string, expect?: number): this {
    this.writes.push({ key, value, expect, add: undefined })
    return this
  }

  /** For a key that has never been stored, which the embedded store then need not look up. Nothing checks that. */
  putNew(key: string, value: Buffer | string): this {
    this.writes.push({ key, value, expect: undefined, add: undefined, isNew: true })
    return this
  }

  putJson(key: string, value: unknown, expect?: number): this {
    return this.put(key, JSON.stringify(value), expect)
  }

  remove(key: string, expect?: number): this {
    this.writes.push({ key, value: undefined, expect, add: undefined })
    return this
  }

  add(key: string, amount: number): this {
    this.writes.push({ key, value: undefined, expect: undefined, add: amount })
    return this
  }

  post(post: Post, key: string, value: Buffer | string): this {
    this.writes.push({ key, value, expect: undefined, add: undefined, post })
    return this
  }

  /** Effects run in the order of their commits: for one that got no answer, when it turns out to have been stored. */
  afterCommit(effect: () => void): this {
    this.effects.push(effect)
    return this
  }

  /** For giving back what was reserved in memory. It runs in place of the effects, when the change is surely not stored. */
  onFailure(undo: () => void): void {
    this.#undo ??= []
    this.#undo.push(undo)
  }

  /** Has the change count as not stored, whatever becomes of it. */
  abandon(): void {
    this.effects.length = 0
    for (const undo of this.#undo?.splice(0) ?? []) undo()
  }
}

export function lazyChange(source?: Change['source']): Change {
  const change = new Change()
  change.isLazy = true
  change.source = source
  return change
}

/** A version check failed: someone else changed the record since it was read. */
export class VersionConflict extends Refusal {
  constructor() {
    super('conflict', 'The record was changed by another request at the same moment; try again')
  }
}

const ATTEMPTS = 50

/** Repeats a read, change and commit until it meets no version conflict. */
export async function retryOnConflict<T>(attempt: (isRetry: boolean) => Promise<T>): Promise<T> {
  for (let count = 1; ; count++) {
    try {
      return await attempt(count > 1)
    } catch (error) {
      if (!(error instanceof VersionConflict) || count === ATTEMPTS) throw error
    }
  }
}
