import type { Actors } from '../../access/actors.js'
import type { Principals } from '../../access/principals.js'
import type { BrokerPort, Heard } from '../../broker/port.js'
import { HOUR, SECOND } from '../../common/clock.js'
import { isRefusal } from '../../common/errors.js'
import { isObject, type Json } from '../../common/json.js'
import { isoTime } from '../../common/time.js'
import { Turns } from '../../common/turns.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import { keyPart, under } from '../../persistence/keys.js'
import type { Runtime } from '../../persistence/runtime.js'
import { jsonOf } from '../../persistence/store.js'
import type { Actions } from '../actions/actions.js'
import { correlatedId } from '../commands/properties.js'
import type { Queues } from '../commands/queues.js'
import { evaluate } from '../conditions.js'
import { textOf } from '../dialects/dialect.js'
import type { Dialects } from '../dialects/dialects.js'
import { readLoosely } from '../requests.js'
import type { Reaction, Track } from './reaction.js'
import type { Reactions } from './reactions.js'
import { type Leftover, Unheard } from './unheard.js'

const MEMORIES = 'reaction-memory/'

/** What a reaction remembers of one topic. */
interface Memory {
  isTrue: boolean
  firedAt?: number | undefined
}

/** A message that concerns a reaction. */
interface Hearing {
  heard: Heard
  body: Json
  isTrue: boolean
  /** For what the server has published. */
  ticket?: Due | undefined
  /** Only if that was a while ago. */
  heardAt?: number
}

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  actors: Actors
  dialects: Dialects
  queues: Queues
  actions: Actions
  reactions: Reactions
}

function isCooling({ cooldown }: Reaction, { firedAt }: Memory, now: number): boolean {
  // After a step back of the clock the last firing lies ahead, and must not silence the reaction until then.
  return firedAt !== undefined && Math.abs(now - firedAt) < cooldown * SECOND
}

/** Fires reactions. Each watches its filter in the broker's own routes, so other topics never reach it. */
export class Triggers {
  readonly #parts: Parts
  readonly #unwatch = new Map<string, () => void>()
  readonly #turns = new Turns()
  readonly #unheard: Unheard

  constructor(parts: Parts) {
    this.#parts = parts
    this.#unheard = new Unheard(parts.runtime)
  }

  start(): void {
    const { table } = this.#parts.reactions
    this.#unheard.start((leftover, ticket) => this.#hearLate(leftover, ticket))
    for (const reaction of table.all()) this.#watch(reaction)
    table.changed.listen((reaction, old) => {
      if (old) this.#unwatch.get(old.reactionId)?.()
      if (old) this.#unwatch.delete(old.reactionId)
      if (reaction) this.#watch(reaction)
    })
  }

  stop(): Promise<void> {
    return this.#turns.idle()
  }

  /** Forgets what no longer decides anything. */
  async sweep(): Promise<void> {
    const { runtime, reactions } = this.#parts
    for await (const page of runtime.store.scan(under(MEMORIES))) {
      const byMemory = new Map(reactions.table.all().map((reaction) => [reaction.memoryId, reaction]))
      const change = new Change()
      for (const entry of page) {
        const reaction = byMemory.get(entry.key.split('/')[1] ?? '')
        const memory = jsonOf<Memory>(entry)
        if (!reaction || !(memory.isTrue || isCooling(reaction, memory, runtime.clock.now())))
          change.remove(entry.key, entry.version)
      }
      await runtime.store.commit(change)
    }
  }

  #watch(reaction: Reaction): void {
    if (reaction.status !== 'active') return
    const hear = async (heard: Heard): Promise<void> => {
      const hearing = this.#judge(reaction, heard)
      if (hearing) await this.#hear(reaction, hearing)
    }
    const stage = (change: Change, heard: Heard): void => this.#stage(change, reaction, heard)
    this.#unwatch.set(
      reaction.reactionId,
      this.#parts.broker.observe(reaction.when.topic, Object.assign(hear, { stage })),
    )
  }

  #judge(reaction: Reaction, heard: Heard): Hearing | undefined {
    const { runtime, actors, actions, reactions } = this.#parts
    const { condition } = reaction.when
    // The end of that command would be heard in its turn, and so on for ever.
    if (heard.followsReaction && actions.makesCommands(reaction.action)) return undefined
    const body = readLoosely(heard.payload, runtime)
    const isTrue = condition ? evaluate(condition, body) : true
    if (isTrue === undefined) return undefined
    // A creator who is gone is left to fail at the firing, where that is shown.
    const creator = actors.behind(reaction.creator)
    const about = this.#deviceAbout({ ...heard, sender: undefined }, body)
    return !creator || reactions.mayHear(creator, heard.topic, about) ? { heard, body, isTrue } : undefined
  }

  #stage(change: Change, reaction: Reaction, heard: Heard): void {
    const hearing = this.#judge(reaction, heard)
    if (!hearing) return
    const ticket = heard.isLocal ? undefined : this.#unheard.stage(change, reaction, heard)
    change.afterCommit(() =>
      this.#hear(reaction, { ...hearing, ticket }).catch((err) =>
        this.#parts.runtime.log.warn({ err }, 'The router could not act on a message'),
      ),
    )
  }

  async #hearLate({ reactionId, memoryId, heard, heardAt }: Leftover, ticket: Due): Promise<void> {
    const { runtime, reactions } = this.#parts
    const reaction = reactions.table.get(reactionId)
    const hearing = reaction?.memoryId === memoryId && reaction.status === 'active' && this.#judge(reaction, heard)
    if (!hearing) return this.#unheard.dismiss(ticket)
    // Late news is still news, but a late command could do harm.
    if (reaction.action.webhook || runtime.clock.now() - heardAt <= HOUR)
      return this.#hear(reaction, { ...hearing, ticket, heardAt })
    runtime.drops.record('reaction_failed', { reactionId }, 'A reaction did not fire: its message is over an hour old')
    this.#unheard.dismiss(ticket)
  }

  async #hear(reaction: Reaction, hearing: Hearing): Promise<void> {
    const { runtime, queues } = this.#parts
    const { heard, body, ticket } = hearing
    const mark = heard.markOf?.(reaction.memoryId)
    // Asked now, while the command that it may answer is still open.
    const answered =
      heard.sender && queues.commandAnsweredBy(heard.sender.name, heard.topic, body, correlatedId(heard.properties))
    const key = `${MEMORIES}${reaction.memoryId}/${keyPart(heard.topic)}`
    await this.#turns.take(key, async () => {
      // The answer to a reaction's command would otherwise be a way round to the next.
      if ((await answered)?.source?.reactionId) return ticket && this.#unheard.dismiss(ticket)
      if (mark && (await runtime.store.get(mark))) return
      await retryOnConflict(async (isRetry) => {
        if (!isRetry || !ticket || (await this.#unheard.isOpen(ticket)))
          await this.#decide(reaction, hearing, key, mark)
      })
    })
  }

  /**
   * What is remembered (at `key`) and what is done are one commit, so a crossing fires once, across restarts and nodes.
   * A firing for this very message is noted at `mark`.
   */
  async #decide(reaction: Reaction, hearing: Hearing, key: string, mark: string | undefined): Promise<void> {
    const { store, clock } = this.#parts.runtime
    const { isTrue, ticket } = hearing
    const hasCondition = reaction.when.condition !== undefined
    const hasMemory = hasCondition || reaction.cooldown > 0
    const stored = hasMemory ? await store.getJson<Memory>(key) : undefined
    const before = stored?.value ?? { isTrue: false }
    const now = clock.now()
    const change = new Change()
    const isDue = isTrue && !before.isTrue && !isCooling(reaction, before, now)
    const hasFired = isDue && (await this.#fire(change, reaction, hearing))
    const after: Memory = { isTrue: hasCondition && isTrue, firedAt: hasFired ? now : before.firedAt }
    if (hasMemory && (hasFired || after.isTrue !== before.isTrue)) change.putJson(key, after, stored?.version ?? 0)
    if (mark && hasFired) change.put(mark, '')
    if (!isDue && change.writes.length === 0) return ticket && this.#unheard.dismiss(ticket)
    if (ticket) this.#unheard.settle(change, ticket)
    await store.commit(change)
  }

  async #fire(change: Change, reaction: Reaction, { heard, body, heardAt }: Hearing): Promise<boolean> {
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
        aboutDevice: this.#deviceAbout(heard, body),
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

  #deviceAbout({ topic, sender }: Heard, body: Json): string | undefined {
    const { principals, dialects } = this.#parts
    const inEvent = topic.startsWith('$aws/events/') && isObject(body) ? textOf(body.deviceId) : undefined
    return [inEvent, dialects.deviceIdIn(topic), sender?.name].find((id) => id !== undefined && principals.device(id))
  }
}
