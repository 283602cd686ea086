import { checkSees } from '../../access/actors.js'
import type { Heard } from '../../broker/port.js'
import { HOUR, SECOND } from '../../common/clock.js'
import { isRefusal } from '../../common/errors.js'
import { KeyedMutex } from '../../common/keyed-mutex.js'
import { SmallMap } from '../../common/small-map.js'
import { quote } from '../../common/text.js'
import { isoTime } from '../../common/time.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Actions } from '../actions/actions.js'
import type { ServerAlerts } from '../alerts/server-alerts.js'
import type { Guards, Judgment, Skip } from '../guards/guards.js'
import { isCooling, type Memories, type Memory, memoryKey } from './memories.js'
import { isGated, type Reaction, type Track } from './reaction.js'
import type { Reactions } from './reactions.js'
import type { Unheard } from './unheard.js'

export const RECHECK_DUE = 'reaction-recheck'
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
  /** Nothing new was heard, but a guard may have changed. */
  isRecheck?: boolean
  /** It follows from a reaction, so it counts as a crossing but sets nothing off. */
  isLoop?: boolean
}

interface Round {
  hearings: Hearing[]
  done: Promise<void>
}

interface Parts {
  runtime: Runtime
  actions: Actions
  guards: Guards
  serverAlerts: ServerAlerts
  reactions: Reactions
  memories: Memories
  unheard: Unheard
}

const LOOP: Skip = {
  reason: 'A reaction had caused the change, and reactions do not set each other off',
  reasonAbout: [],
}

/** A device's crossings are its watch's to remember. */
function remembersTruth(reaction: Reaction): boolean {
  return isGated(reaction) || (reaction.when.condition !== undefined && reaction.when.topic !== undefined)
}

function hasMemory(reaction: Reaction): boolean {
  return remembersTruth(reaction) || reaction.cooldown > 0
}

/**
 * Decides on a topic's messages in rounds. A round is one commit, of what is remembered and what is done, so a crossing
 * fires once, across restarts and nodes, and a busy topic does not wait for a flush with each firing. All of the topic's
 * reactions share it, so that one which turns a thing on and one which turns it off stay in order.
 */
export class Firings {
  readonly #parts: Parts
  readonly #mutex = new KeyedMutex()
  /** By topic, the round that has yet to begin. */
  readonly #open = new SmallMap<string, Round>()
  /** What a change says of which reactions, since a busy topic would otherwise say it with each message. */
  readonly #telling = new WeakMap<Change, Set<string>>()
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

  /** Adds what follows from it to a watch's commit. */
  async stage(change: Change, hearing: Hearing): Promise<void> {
    await this.#decide(change, [hearing])
  }

  #begin(topic: string): Round {
    const hearings: Hearing[] = []
    const done = new Promise<void>((resolve, reject) => {
      void this.#mutex.run(topic, async () => {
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
    // The next round waits only if it reads what this one writes: a memory, a mark, a skip, or how many calls wait.
    if (!isRemembered && !hearings.some(({ mark, reaction }) => mark ?? reaction.action.webhook ?? reaction.onlyIf))
      endTurn()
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
      const { reaction, heard, mark, aboutDevice } = hearing
      const key = keys[index] as string
      const memory: Memory = stored.get(key)?.value ?? { isTrue: false }
      const remember = (changes: Partial<Memory>): void => {
        Object.assign(memory, changes, { owner: memories.ownerOf(heard.topic, aboutDevice) })
        changed.add(key)
      }
      if (hearing.isRecheck && !memory.isTrue) continue
      let isDue = hearing.isTrue && !memory.isTrue
      try {
        if (isGated(reaction)) isDue = await this.#passGate(change, hearing, memory, remember)
        else if (remembersTruth(reaction) && hearing.isTrue !== memory.isTrue) remember({ isTrue: hearing.isTrue })
        if (!isDue || isCooling(reaction, memory, now)) continue
        if (hearing.isLoop) this.#noteSkip(change, reaction, LOOP)
        if (hearing.isLoop || (reaction.onlyIf && !isGated(reaction) && !(await this.#passOnce(change, reaction))))
          continue
      } catch (error) {
        errors.push(error)
        break
      }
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

  /** Whether the condition and the guards have only now come to be true together. */
  async #passGate(
    change: Change,
    { reaction, heard, isTrue, aboutDevice }: Hearing,
    memory: Memory,
    remember: (changes: Partial<Memory>) => void,
  ): Promise<boolean> {
    const { due, clock } = this.#parts.runtime
    if (!isTrue) {
      if (memory.isTrue) remember({ isTrue, passesUntil: undefined, message: undefined })
      return false
    }
    const { passesUntil: before, isTrue: wasTrue } = memory
    // A window may have closed and opened again while the server was down.
    const hasPassed = before === 'a change' || clock.now() < (before ?? 0)
    const judgment = await this.#judge(change, reaction)
    const passesUntil = judgment && !judgment.skip ? (judgment.closesAt ?? 'a change') : undefined
    if (judgment?.skip && (!wasTrue || before !== undefined || judgment.unknown.length > 0))
      this.#noteSkip(change, reaction, judgment.skip, judgment)
    if (wasTrue && passesUntil === before && judgment?.opensAt === memory.opensAt) return false
    const message = { topic: heard.topic, payload: heard.payload.toString('base64'), aboutDevice }
    remember({ isTrue, passesUntil, opensAt: judgment?.opensAt, message })
    if (judgment?.opensAt) due.add(change, { at: judgment.opensAt, kind: RECHECK_DUE, id: reaction.reactionId })
    return passesUntil !== undefined && !hasPassed
  }

  async #passOnce(change: Change, reaction: Reaction): Promise<boolean> {
    const judgment = await this.#judge(change, reaction)
    if (judgment?.skip) this.#noteSkip(change, reaction, judgment.skip, judgment)
    return judgment !== undefined && !judgment.skip
  }

  /** Nothing, if its creator may not have them judged. */
  async #judge(change: Change, reaction: Reaction): Promise<Judgment | undefined> {
    const { actions, guards } = this.#parts
    try {
      const { creator, onlyIf = [], reactionId } = reaction
      const judgment = await guards.judge(actions.actorFor(creator), onlyIf)
      if (this.#isFirst(change, 'judged', reaction)) guards.tellOfKnown(change, onlyIf, judgment, reactionId)
      return judgment
    } catch (error) {
      this.#noteFailure(change, reaction, error)
      return undefined
    }
  }

  async #fire(change: Change, { reaction, heard, heardAt, aboutDevice }: Hearing): Promise<boolean> {
    const { runtime, actions } = this.#parts
    const { reactionId, creator, action, when } = reaction
    const now = runtime.clock.now()
    try {
      if (when.topic === undefined) checkSees(actions.actorFor(creator), aboutDevice ?? '')
      const occasion = {
        source: { reactionId },
        dueAt: heardAt ?? now,
        graceSeconds: HOUR / SECOND,
        aboutDevice,
        message: { topic: when.topic === undefined ? null : heard.topic, payload: heard.payload },
      }
      await actions.perform(change, creator, action, occasion)
      if (this.#isFirst(change, 'fired', reaction))
        this.#parts.serverAlerts.clear(change, { code: 'run_failed', subject: reactionId }, 'It has fired since')
      this.#track(change, reaction, ({ fireCount }) => ({
        fireCount: fireCount + 1,
        lastFiredAt: now,
        isUnknownTold: false,
      }))
      return true
    } catch (error) {
      this.#noteFailure(change, reaction, error)
      return false
    }
  }

  /** Throws whatever is not the reaction's own fault. */
  #noteFailure(change: Change, reaction: Reaction, error: unknown): void {
    const { runtime, serverAlerts } = this.#parts
    const { drops, clock } = runtime
    if (!isRefusal(error) || error.code === 'store_unavailable') throw error
    drops.record('reaction_failed', { reactionId: reaction.reactionId }, `A reaction failed: ${error.message}`)
    const { reactionId: subject, name } = reaction
    const failedAt = Date.parse(this.#parts.reactions.tracks.get(subject)?.lastFailure?.timestamp ?? '')
    const cause = { code: 'run_failed', subject } as const
    // A stream of failures is counted once a second.
    const isCounted = Math.floor(failedAt / SECOND) === Math.floor(clock.now() / SECOND) && serverAlerts.isRaised(cause)
    if (!isCounted && this.#isFirst(change, 'failed', reaction))
      serverAlerts.raise(change, { ...cause, message: `The reaction ${quote(name)} failed. ${error.message}` })
    const lastFailure = { timestamp: isoTime(clock.now()), ...error.toJSON() }
    this.#track(change, reaction, () => ({ lastFailure }))
  }

  #noteSkip(change: Change, reaction: Reaction, skip: Skip, judgment?: Judgment): void {
    const { runtime, reactions, guards } = this.#parts
    const { reactionId, name } = reaction
    const isUnknown = (judgment?.unknown.length ?? 0) > 0
    const isTold = reactions.tracks.get(reactionId)?.isUnknownTold
    if (judgment && isUnknown && !isTold && this.#isFirst(change, 'unknown', reaction))
      guards.tellOfUnknown(change, judgment, reactionId, `The reaction ${quote(name)}`)
    const lastSkip = { timestamp: isoTime(runtime.clock.now()), ...skip }
    this.#track(change, reaction, () => ({ lastSkip, isUnknownTold: isUnknown }))
  }

  #isFirst(change: Change, what: string, { reactionId }: Reaction): boolean {
    const told = this.#telling.get(change) ?? new Set<string>()
    const before = told.size
    this.#telling.set(change, told.add(what + reactionId))
    return told.size > before
  }

  #track(change: Change, { reactionId }: Reaction, changes: (old: Track) => Partial<Track>): void {
    const { tracks, table } = this.#parts.reactions
    change.afterCommit(() => {
      const old = tracks.get(reactionId) ?? { fireCount: 0 }
      if (table.get(reactionId)) tracks.set(reactionId, { ...old, ...changes(old) })
    })
  }
}
