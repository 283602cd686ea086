import type { Heard, Principal } from '../../broker/port.js'
import { SECOND } from '../../common/clock.js'
import { timeOfKey } from '../../common/ids.js'
import { ANY_VERSION, Change } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import { under } from '../../persistence/keys.js'
import { purge } from '../../persistence/sweep.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Reaction } from './reaction.js'

const PREFIX = 'reaction-unheard/'
const KIND = 'reaction-unheard'
/** By then the node that stored it has long since acted on it, if it is able to. */
const TAKE_OVER_MS = 5 * SECOND

interface Stored extends Pick<Reaction, 'reactionId' | 'memoryId'> {
  topic: string
  payload: string
  sender: Principal | undefined
}

export interface Leftover extends Pick<Reaction, 'reactionId' | 'memoryId'> {
  heard: Heard
  heardAt: number
}

/**
 * What the server has published and a reaction has yet to act on. Each is stored with its message and removed with the
 * firing, so a crash between the two neither loses a firing nor doubles it.
 */
export class Unheard {
  readonly #runtime: Runtime

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  /** `hear` is called for what a crash or an outage has left, until that is settled. */
  start(hear: (leftover: Leftover, ticket: Due) => Promise<void>): void {
    const { store, due } = this.#runtime
    due.handlers.set(KIND, async (ticket) => {
      const stored = await store.getJson<Stored>(PREFIX + ticket.id)
      if (!stored) return store.commit(due.remove(new Change(), ticket))
      const { reactionId, memoryId, topic, payload, sender } = stored.value
      const heard = { topic, payload: Buffer.from(payload, 'base64'), sender }
      await hear({ reactionId, memoryId, heard, heardAt: timeOfKey(ticket.id) }, ticket)
      await store.settled()
    })
  }

  stage(change: Change, { reactionId, memoryId }: Reaction, { topic, payload, sender }: Heard): Due {
    const { ids, clock, due } = this.#runtime
    const ticket = { at: clock.now() + TAKE_OVER_MS, kind: KIND, id: ids.next() }
    const stored: Stored = { reactionId, memoryId, topic, payload: payload.toString('base64'), sender }
    due.add(change.putJson(PREFIX + ticket.id, stored), ticket)
    return ticket
  }

  async isOpen({ id }: Due): Promise<boolean> {
    return (await this.#runtime.store.get(PREFIX + id)) !== undefined
  }

  /** The change fails if someone else has settled it. */
  settle(change: Change, ticket: Due): void {
    this.#runtime.due.remove(change.remove(PREFIX + ticket.id, ANY_VERSION), ticket)
  }

  /** For a message that has led to nothing. */
  dismiss(ticket: Due): void {
    const { store, due } = this.#runtime
    store.commitSoon(due.remove(new Change().remove(PREFIX + ticket.id), ticket))
  }
}

/** For a restore: the old server has acted on them since the backup. */
export function dropUnheard({ store }: Runtime): Promise<void> {
  return purge(store, under(PREFIX))
}
