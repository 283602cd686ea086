import { oppositeOf } from '../../common/opposite.js'
import { Change } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import type { Runtime } from '../../runtime/runtime.js'
import { isFieldGuard } from '../guards/guard.js'
import type { Watch } from '../watches/watch.js'
import { type Firings, RECHECK_DUE } from './firings.js'
import type { Memories } from './memories.js'
import { isGated, type Reaction } from './reaction.js'
import type { Reactions } from './reactions.js'

/* A reaction's guards are part of its condition, so it is judged again whenever one of them may have changed. */

interface Parts {
  runtime: Runtime
  reactions: Reactions
  memories: Memories
  firings: Firings
}

/** They notice when a guard's field turns true or false, and when it grows too old or is fresh again. */
export function guardWatchesOf({ due, clock, ids }: Runtime, reaction: Reaction): Watch[] {
  const { memoryId, reactionId, onlyIf = [] } = reaction
  const plan = (change: Change): void =>
    void due.add(change, { at: clock.now(), kind: RECHECK_DUE, id: `${reactionId}/${ids.next()}` })
  return (isGated(reaction) ? onlyIf.filter(isFieldGuard) : []).flatMap((guard, index): Watch[] => {
    const shared = { deviceIds: [guard.deviceId], onFire: plan, onClear: plan }
    // A missing value must fall on the side on which the guard puts it.
    const condition = guard.ifUnknown === 'run' ? oppositeOf(guard) : guard
    const truth: Watch = { ...shared, id: `${memoryId}-${index}`, when: { condition }, seconds: 0 }
    if (guard.maxAge === undefined) return [truth]
    const when = { silent: true, field: guard.field } as const
    // A value is too old only after its `maxAge`, and not at it.
    return [truth, { ...shared, id: `${truth.id}-age`, when, seconds: guard.maxAge + 0.001, countsDowntime: true }]
  })
}

export async function recheck({ runtime, reactions, memories, firings }: Parts, entry: Due): Promise<void> {
  await runtime.nodes.appliedHere()
  const reaction = reactions.table.get(entry.id.split('/')[0] as string)
  if (reaction?.status === 'active' && isGated(reaction)) {
    for await (const page of memories.of(reaction)) {
      const hearings = page.flatMap(({ isTrue, message }) => {
        if (!isTrue || !message) return []
        const heard = { topic: message.topic, payload: Buffer.from(message.payload, 'base64') }
        return { reaction, heard, isTrue, aboutDevice: message.aboutDevice, isRecheck: true }
      })
      await Promise.all(hearings.map((hearing) => firings.take(hearing)))
    }
  }
  await runtime.store.commit(runtime.due.remove(new Change(), entry))
}
