import { commitEach } from '../../persistence/commit-each.js'
import type { Runtime } from '../../runtime/runtime.js'
import { Table } from '../../runtime/table.js'
import { EPISODE_DUE, EPISODES, episodeId, type StoredEpisode } from '../watches/reviews.js'
import type { Reaction } from './reaction.js'

/** For a restore: a reaction whose `for` has run out since the backup has fired on the old server, and must not again. */
export async function passOverdueWaits(runtime: Runtime): Promise<void> {
  const [reactions, episodes] = [new Table<Reaction>(runtime, 'reaction'), new Table<StoredEpisode>(runtime, EPISODES)]
  await Promise.all([reactions.load(), episodes.load()])
  const ofReactions = new Set(reactions.all().map(({ memoryId }) => memoryId))
  async function* overdue(): AsyncGenerator<StoredEpisode> {
    yield* episodes
      .all()
      .filter(({ watchId, phase }) => phase === 'pending' && ofReactions.has(watchId))
      .filter(({ dueAt = 0 }) => dueAt <= runtime.clock.now())
  }
  await commitEach(runtime.store, overdue(), async (change, { dueAt = 0, ...episode }) => {
    const id = episodeId(episode.watchId, episode.device)
    episodes.stage(runtime.due.remove(change, { at: dueAt, kind: EPISODE_DUE, id }), id, { ...episode, phase: 'fired' })
  })
}
