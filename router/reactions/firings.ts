import type { Heard } from '../../broker/port.js'
import { HOUR, SECOND } from '../../common/clock.js'
import { isRefusal } from '../../common/errors.js'
import { PassingMap } from '../../common/passing-map.js'
import { isoTime } from '../../common/time.js'
import { Turns } from '../../common/turns.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Actions } from '../actions/actions.js'
import { isCooling, type Memories, type Memory, memoryKey } from './memories.js'
import type { Reaction, Track } from './reaction.js'
import type { Reactions } from './reactions.js'
import type { Unheard } from './unheard.js'

/** Bounds how long one topic holds the event loop. */
const MOST_IN_A_ROUND = 200

/** A message that concerns a reaction. */
export interface Hearing {
  reaction: Reaction
  heard: Heard
  isTrue: boolean
  aboutDevice: string | undefined
  /** Whether it is an outdated reading, or answers a reaction's command, which would be a way round to the next. */
  isIgnored?: Promise<boolean> | undefined
  /** Where a firing for this very message is noted. */
  mark?: string | undefined
  /** For what the server has published. */
  ticket?: Due | undefined
  /** Only if that was a while ago. */
  heardAt?: number
}

interface Round {
  hearings: Hearing[]
  done: Promise<void>
}

interface Parts {
  runtime: Runtime
  actions: Actions
  reactions: Reactions
  memories: Memories
  unheard: Unheard
}

function hasMemory({ when, cooldown }: Reaction): boolean {
  return when.condition !== undefined || cooldown > 0
}

/**
 * Decides on a topic's messages in rounds. A round is one commit, of what is remembered and what is done, so a crossing
 * fires once, across restarts and nodes, and a busy topic does not wait for a flush with each firing. All of the topic's
 * reactions share it, so that one which turns a thing on and one which turns it off stay in order.
 */
export class Firings {
  readonly #parts: Parts
  readonly #turns = new Turns()
  /** By topic, the round that has yet to begin. */
  readonly #open = new PassingMap<string, Round>()
  readonly #underWay = new Set<Promise<unknown>>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async idle(): Promise<void> {
    while (this.#underWay.size > 0) await Promise.all(this.#underWay)
  }

  /** Resolves once what follows from it is stored. */
  take(hearing: Hearing): Promise<void> {
    const { topic } = hearing.heard
    const { deviceIds, group } = hearing.reaction.action.command ?? {}
    const round = this.#open.get(topic) ?? this.#begin(topic)
    // A batch is large enough by itself, and is staged in slices, which what follows it would overtake.
    if (round.hearings.push(hearing) === MOST_IN_A_ROUND || (deviceIds ?? group) !== undefined) this.#open.delete(topic)
    return round.done
  }

  #begin(topic: string): Round {
    const hearings: Hearing[] = []
    const done = new Promise<void>((resolve, reject) => {
      void this.#turns.take(topic, async () => {
        // The rest of what was read from the socket joins in.
        await undefined
        if (this.#open.get(topic)?.hearings === hearings) this.#open.delete(topic)
        await new Promise<void>((endTurn) => {
          void retryOnConflict((isRetry) => this.#run(hearings, isRetry, endTurn))
            .then(resolve, reject)
            .then(endTurn)
        })
      })
    })
    const ended: Promise<unknown> = done.catch(() => {}).then(() => this.#underWay.delete(ended))
    this.#underWay.add(ended)
    this.#open.set(topic, { hearings, done })
    return { hearings, done }
  }

  async #run(all: Hearing[], isRetry: boolean, endTurn: () => void): Promise<void> {
    const { runtime, unheard } = this.#parts
    const hearings = await this.#stillOpen(all, isRetry)
    const change = new Change()
    const isRemembered = await this.#decide(change, hearings)
    const tickets = hearings.flatMap(({ ticket }) => ticket ?? [])
    if (change.writes.length + change.effects.length === 0) {
      for (const ticket of tickets) unheard.dismiss(ticket)
      return
    }
    for (const ticket of tickets) unheard.settle(change, ticket)
    const stored = runtime.store.commit(change)
    // The next round waits only if it reads what this one writes: a memory, a mark, or how many calls wait.
    if (!isRemembered && !hearings.some(({ mark, reaction }) => mark ?? reaction.action.webhook)) endTurn()
    await stored
  }

  /** Leaves out the messages that have been acted on, or that came twice. */
  async #stillOpen(hearings: Hearing[], isRetry: boolean): Promise<Hearing[]> {
    const { runtime, unheard } = this.#parts
    const seen = new Set<string>()
    const isOpen = async ({ isIgnored, mark, ticket }: Hearing): Promise<boolean> => {
      const identity = mark ?? ticket?.id
      if (identity !== undefined && seen.has(identity)) return false
      if (identity !== undefined) seen.add(identity)
      if (await isIgnored) {
        if (ticket) unheard.dismiss(ticket)
        return false
      }
      if (mark && (await runtime.store.get(mark))) return false
      return !isRetry || !ticket || unheard.isOpen(ticket)
    }
    const verdicts = await Promise.all(hearings.map(isOpen))
    return hearings.filter((_, index) => verdicts[index])
  }

  /** Returns whether a memory has changed. */
  async #decide(change: Change, hearings: Hearing[]): Promise<boolean> {
    const { runtime, memories } = this.#parts
    const keys = hearings.map(({ reaction, heard }) => (hasMemory(reaction) ? memoryKey(reaction, heard.topic) : ''))
    const reads = [...new Set(keys)].filter(Boolean).map(async (key) => [key, await memories.read(key)] as const)
    const stored = new Map(await Promise.all(reads))
    const changed = new Set<string>()
    const now = runtime.clock.now()
    const firings: Promise<void>[] = []
    const errors: unknown[] = []
    for (const [index, hearing] of hearings.entries()) {
      const { reaction, heard, isTrue, mark, aboutDevice } = hearing
      const key = keys[index] as string
      const memory: Memory = stored.get(key)?.value ?? { isTrue: false }
      const remember = (news: Partial<Memory>): void => {
        Object.assign(memory, news, { owner: memories.ownerOf(heard.topic, aboutDevice) })
        changed.add(key)
      }
      const isDue = isTrue && !memory.isTrue && !isCooling(reaction, memory, now)
      if (reaction.when.condition && isTrue !== memory.isTrue) remember({ isTrue })
      if (!isDue) continue
      const onFired = (hasFired: boolean): void => {
        if (hasFired && key) remember({ firedAt: now })
        if (hasFired && mark) change.put(mark, '')
      }
      firings.push(this.#fire(change, hearing).then(onFired, (error) => void errors.push(error)))
      // Otherwise they overlap, since one that updates a shadow waits for a commit of its own.
      if (reaction.cooldown > 0) await firings.at(-1)
    }
    await Promise.all(firings)
    if (errors.length > 0) {
      change.abandon()
      throw errors[0]
    }
    for (const [key, { value, version }] of stored) if (changed.has(key)) change.putJson(key, value, version)
    return changed.size > 0
  }

  async #fire(change: Change, { reaction, heard, heardAt, aboutDevice }: Hearing): Promise<boolean> {
    const { runtime, actions, reactions } = this.#parts
    const { reactionId, creator, action } = reaction
    const now = runtime.clock.now()
    const track = (news: (old: Track) => Partial<Track>): void => {
      change.afterCommit(() => {
        const old = reactions.tracks.get(reactionId) ?? { fireCount: 0 }
        if (reactions.table.get(reactionId)) reactions.tracks.set(reactionId, { ...old, ...news(old) })
      })
    }
    try {
      const occasion = {
        source: { reactionId },
        dueAt: heardAt ?? now,
        patienceSeconds: HOUR / SECOND,
        aboutDevice,
        message: heard,
      }
      await actions.perform(change, creator, action, occasion)
      track(({ fireCount }) => ({ fireCount: fireCount + 1, lastFiredAt: now }))
      return true
    } catch (error) {
      if (!isRefusal(error) || error.code === 'store_unavailable') throw error
      runtime.drops.record('reaction_failed', { reactionId }, `A reaction failed: ${error.message}`)
      track(() => ({ lastFailure: { timestamp: isoTime(now), ...error.toJSON() } }))
      return false
    }
  }
}
