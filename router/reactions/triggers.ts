import type { Actors } from '../../access/actors.js'
import type { Audit } from '../../access/audit.js'
import type { Principals } from '../../access/principals.js'
import type { BrokerPort, Heard } from '../../broker/port.js'
import { HOUR } from '../../common/clock.js'
import { isObject, type Json } from '../../common/json.js'
import type { Change } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Actions } from '../actions/actions.js'
import type { ServerAlerts } from '../alerts/server-alerts.js'
import { correlatedId } from '../commands/properties.js'
import type { Queues } from '../commands/queues.js'
import type { DescribedCommands } from '../described/described-commands.js'
import type { Activity } from '../devices/activity.js'
import { textOf } from '../dialects/dialect.js'
import type { Dialects } from '../dialects/dialects.js'
import type { Guards } from '../guards/guards.js'
import type { TelemetryIntake } from '../readings/telemetry-intake.js'
import { readLoosely } from '../requests.js'
import type { Watches } from '../watches/watches.js'
import { deviceWatchOf } from './device-triggers.js'
import { Firings, type Hearing, RECHECK_DUE } from './firings.js'
import { Memories } from './memories.js'
import type { Reaction } from './reaction.js'
import type { Reactions } from './reactions.js'
import { guardWatchesOf, recheck } from './rechecks.js'
import { type Leftover, Unheard } from './unheard.js'
import { verdictOn } from './verdicts.js'

type Judged = Hearing & { body: Json; isOutdated: (() => Promise<boolean>) | undefined }

interface Parts {
  serverAlerts: ServerAlerts
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  actors: Actors
  audit: Audit
  dialects: Dialects
  queues: Queues
  actions: Actions
  reactions: Reactions
  guards: Guards
  watches: Watches
  intake: TelemetryIntake
  describedCommands: DescribedCommands
  activity: Activity
}

/** Fires reactions. Each watches its filter in the broker's own routes, so other topics never reach it. */
export class Triggers {
  readonly #parts: Parts
  readonly #unwatch = new Map<string, () => void>()
  /** By reaction, the ids of its watches. */
  readonly #watchIds = new Map<string, string[]>()
  readonly #memories: Memories
  readonly #firings: Firings
  readonly #unheard: Unheard

  constructor(parts: Parts) {
    this.#parts = parts
    this.#unheard = new Unheard(parts.runtime)
    this.#memories = new Memories(parts)
    this.#firings = new Firings({ ...parts, memories: this.#memories, unheard: this.#unheard })
  }

  start(): void {
    const { table } = this.#parts.reactions
    this.#memories.start()
    this.#unheard.start((leftover, ticket) => this.#hearLate(leftover, ticket))
    const parts = { ...this.#parts, memories: this.#memories, firings: this.#firings }
    parts.runtime.due.handlers.set(RECHECK_DUE, (entry) => recheck(parts, entry))
    for (const reaction of table.all()) {
      this.#watch(reaction)
      this.#watchDevices(reaction.reactionId, reaction)
    }
    table.changed.listen((reaction, old) => {
      if (old) this.#unwatch.get(old.reactionId)?.()
      if (old) this.#unwatch.delete(old.reactionId)
      if (reaction) this.#watch(reaction)
      this.#watchDevices(((reaction ?? old) as Reaction).reactionId, reaction)
    })
  }

  async stop(): Promise<void> {
    await this.#firings.idle()
    await this.#memories.stop()
  }

  sweep(): Promise<void> {
    return this.#memories.sweep()
  }

  /** A watch that an edit has left its id keeps its episodes. */
  #watchDevices(reactionId: string, reaction: Reaction | undefined): void {
    const { runtime, watches } = this.#parts
    const wanted = reaction?.status === 'active' ? guardWatchesOf(runtime, reaction) : []
    if (reaction?.status === 'active' && reaction.when.topic === undefined)
      wanted.push(deviceWatchOf({ ...this.#parts, firings: this.#firings }, reaction))
    const ids = wanted.map(({ id }) => id)
    for (const id of this.#watchIds.get(reactionId) ?? []) if (!ids.includes(id)) watches.remove(id)
    for (const watch of wanted) watches.set(watch)
    if (ids.length > 0) this.#watchIds.set(reactionId, ids)
    else this.#watchIds.delete(reactionId)
  }

  #watch(reaction: Reaction): void {
    if (reaction.status !== 'active' || reaction.when.topic === undefined) return
    const hear = async (heard: Heard): Promise<void> => {
      const hearing = this.#judge(reaction, heard)
      if (hearing) await this.#hear(hearing)
    }
    const stage = (change: Change, heard: Heard): void => this.#stage(change, reaction, heard)
    this.#unwatch.set(
      reaction.reactionId,
      this.#parts.broker.observe(reaction.when.topic, Object.assign(hear, { stage })),
    )
  }

  #judge(reaction: Reaction, heard: Heard): Judged | undefined {
    const { runtime, actors, actions, reactions } = this.#parts
    const { condition } = reaction.when
    // The end of that command would be heard in its turn, and so on for ever.
    if (heard.followsReaction && actions.makesCommands(reaction.action)) return undefined
    const body = readLoosely(heard.payload, runtime)
    const verdict = verdictOn(this.#parts, condition, heard.topic, body)
    if (!verdict) return undefined
    // A creator who is gone is left to fail at the firing, where that is shown.
    const creator = actors.behind(reaction.creator)
    const about = this.#deviceAbout({ ...heard, sender: undefined }, body)
    if (creator && !reactions.mayHear(creator, heard.topic, about)) return undefined
    return { reaction, heard, body, ...verdict, aboutDevice: about ?? this.#deviceAbout(heard, body) }
  }

  #stage(change: Change, reaction: Reaction, heard: Heard): void {
    const hearing = this.#judge(reaction, heard)
    if (!hearing) return
    const ticket = heard.isLocal ? undefined : this.#unheard.stage(change, reaction, heard)
    change.afterCommit(() =>
      this.#hear({ ...hearing, ticket }).catch((err) =>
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
      return this.#hear({ ...hearing, ticket, heardAt })
    runtime.drops.record('reaction_failed', { reactionId }, 'A reaction did not fire: its message is over an hour old')
    this.#unheard.dismiss(ticket)
  }

  #hear({ body, isOutdated, ...hearing }: Judged): Promise<void> {
    const { sender, topic, properties, markOf } = hearing.heard
    // Asked now, while the command that it may answer is still open.
    const answered = sender && this.#parts.queues.commandAnsweredBy(sender.name, topic, body, correlatedId(properties))
    const isEcho = sender !== undefined && this.#parts.describedCommands.mayFollowReaction(topic, body)
    const isLoop = answered?.then((command) => isEcho || command?.source?.reactionId !== undefined)
    const isIgnored = isOutdated ? Promise.all([isLoop, isOutdated()]).then((both) => both.includes(true)) : isLoop
    // The round awaits it, perhaps only after it has failed.
    isIgnored?.catch(() => {})
    return this.#firings.take({ ...hearing, isIgnored, mark: markOf?.(hearing.reaction.memoryId) })
  }

  #deviceAbout({ topic, sender }: Heard, body: Json): string | undefined {
    const { principals, dialects } = this.#parts
    const inEvent = topic.startsWith('$aws/events/') && isObject(body) ? textOf(body.deviceId) : undefined
    return [inEvent, dialects.deviceIdIn(topic), sender?.name].find((id) => id !== undefined && principals.device(id))
  }
}
