import type { Static } from 'typebox'
import { type Actor, checkSees } from '../../access/actors.js'
import { emptyGroupWarning, groupName, unknownDevice } from '../../access/devices.js'
import type { Principals } from '../../access/principals.js'
import { Refusal } from '../../common/errors.js'
import { isSameJson } from '../../common/json.js'
import { Signal } from '../../common/signal.js'
import { quote } from '../../common/text.js'
import { filterFault, refusePadded } from '../../common/topics.js'
import type { Change } from '../../persistence/change.js'
import { LatestValues } from '../../runtime/latest-values.js'
import type { Runtime } from '../../runtime/runtime.js'
import { Table } from '../../runtime/table.js'
import { readAction } from '../actions/action.js'
import type { Actions } from '../actions/actions.js'
import type { Idempotency } from '../commands/idempotency.js'
import { checkCondition } from '../conditions.js'
import type { Dialects } from '../dialects/dialects.js'
import { readGuards } from '../guards/guard.js'
import type { Guards } from '../guards/guards.js'
import { type NewReaction, type Reaction, type ReactionEdit, reactionView, type Track, type When } from './reaction.js'

interface Parts {
  runtime: Runtime
  principals: Principals
  actions: Actions
  guards: Guards
  dialects: Dialects
  idempotency: Idempotency
}

function checkTyped(when: When, stored?: When): void {
  const { topic, deviceId, group, condition, offline, online } = when
  const refuse = (field: string, message: string): never => {
    throw new Refusal('invalid_request', message, { field })
  }
  const countOf = (...parts: unknown[]): number => parts.filter((part) => part !== undefined).length
  if (countOf(topic, deviceId, group) !== 1)
    refuse('when', '"when" needs exactly one of "topic", "deviceId" and "group"')
  checkCondition('when.condition', condition, stored?.condition)
  if (topic !== undefined) {
    refusePadded('when.topic', [topic], stored?.topic === undefined ? undefined : [stored.topic])
    for (const part of ['offline', 'online', 'for'] as const)
      if (when[part] !== undefined)
        refuse(`when.${part}`, `"when.${part}" needs "deviceId" or "group" in place of "topic"`)
    return
  }
  if (countOf(condition, offline, online) !== 1)
    refuse('when', 'To watch a device, "when" needs exactly one of "condition", "offline" and "online"')
  if (condition && condition.field === undefined)
    refuse('when.condition.field', '"when.condition.field" is required to watch a device: name a field of its state')
}

/** The register of reactions. */
export class Reactions {
  readonly changed = new Signal<[Reaction]>()
  readonly table: Table<Reaction>
  readonly tracks: LatestValues<Track>
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
    this.table = new Table(parts.runtime, 'reaction')
    this.tracks = new LatestValues(parts.runtime, 'reaction-track')
  }

  async start(): Promise<void> {
    await this.table.start()
    await this.tracks.start()
    this.table.changed.listen((reaction, old) => this.changed.emit((reaction ?? old) as Reaction))
    this.tracks.changed.listen((id) => {
      const reaction = this.table.get(id)
      if (reaction) this.changed.emit(reaction)
    })
  }

  view(reader: Actor, reaction: Reaction): object {
    return {
      ...reactionView(reaction, this.tracks.get(reaction.reactionId), reader),
      warning: this.warningOf(reaction),
    }
  }

  warningOf(reaction: Reaction): string | undefined {
    const { principals, actions } = this.#parts
    const { deviceId, group } = reaction.when
    const isGone = deviceId !== undefined && !principals.device(deviceId)
    return (
      (isGone ? `The device ${quote(deviceId)}, which it watches, has been deleted` : undefined) ??
      emptyGroupWarning(principals, group === undefined ? [] : [group]) ??
      actions.warningOf(reaction.action)
    )
  }

  maySee(actor: Actor, { creator, action, when }: Reaction): boolean {
    return (
      actor.uid === creator.uid || (this.#mayWatch(actor, when) && this.#parts.actions.maySee(actor, creator, action))
    )
  }

  /** A reaction tells its creator what was published, so it hears only what they could read some other way. */
  mayHear({ rights, role }: Actor, topic: string, deviceId = this.#parts.dialects.deviceIdIn(topic)): boolean {
    if (rights.denies(topic)) return false
    return rights.maySubscribe(topic) || (deviceId !== undefined && (role?.sees(deviceId) ?? false))
  }

  #mayWatch(actor: Actor, { topic, deviceId, group = '' }: When): boolean {
    if (topic !== undefined) return this.mayHear(actor, topic)
    return (deviceId === undefined ? actor.role?.seesGroup(group) : actor.role?.sees(deviceId)) ?? false
  }

  list(actor: Actor): Reaction[] {
    return this.table
      .all()
      .filter((reaction) => this.maySee(actor, reaction))
      .sort((a, b) => (a.reactionId < b.reactionId ? 1 : -1))
  }

  get(actor: Actor, id: string): Reaction {
    const reaction = this.table.get(id)
    if (!reaction) throw new Refusal('unknown_reaction', `There is no reaction ${quote(id)}`)
    if (!this.maySee(actor, reaction)) throw new Refusal('forbidden', `${actor.name} may not see this reaction`)
    return reaction
  }

  async create(actor: Actor, input: Static<typeof NewReaction>, idempotencyKey?: string): Promise<Reaction> {
    const { runtime, idempotency } = this.#parts
    const reaction = await idempotency.commit(actor, 'reaction', idempotencyKey, {
      make: (change) => {
        const draft = this.draft(actor, input)
        this.table.stageNew(change, draft.reactionId, draft)
        return draft
      },
      idOf: ({ reactionId }) => reactionId,
      recall: async (id) => {
        await runtime.nodes.appliedHere()
        // The reply may show a webhook's secret again, so seeing the reaction is not enough.
        return this.#controlled(actor, id)
      },
    })
    await runtime.nodes.appliedEverywhere()
    return reaction
  }

  /** A new reaction, checked but not stored. */
  draft(actor: Actor, input: Static<typeof NewReaction>): Reaction {
    const { ids, clock } = this.#parts.runtime
    const { name, when, cooldown = 0, status = 'active' } = input
    const reaction: Reaction = {
      ...{ reactionId: `rea_${ids.next()}`, name, status, when, cooldown },
      onlyIf: readGuards(input.onlyIf),
      memoryId: ids.next(),
      action: readAction(input),
      creator: { name: actor.name, uid: actor.uid },
      createdAt: clock.now(),
    }
    checkTyped(when)
    this.check(actor, reaction)
    return reaction
  }

  edit(actor: Actor, id: string, edit: Static<typeof ReactionEdit>): Promise<Reaction> {
    return this.table.update(id, () => this.edited(actor, id, edit))
  }

  /** Whoever changes its trigger or its action becomes its creator, since it then acts with their rights. */
  edited(
    actor: Actor,
    id: string,
    { publish, command, webhook, onlyIf, ...plain }: Static<typeof ReactionEdit>,
  ): Reaction {
    const old = this.#controlled(actor, id)
    const next = { ...old, ...plain, action: readAction({ publish, command, webhook }, old.action) }
    if (onlyIf) next.onlyIf = readGuards(onlyIf)
    const hasNewGuards = !isSameJson(next.onlyIf, old.onlyIf)
    const isNewTrigger = !isSameJson(next.when, old.when) || (hasNewGuards && next.when.condition !== undefined)
    checkTyped(next.when, old.when)
    const isResumed = next.status === 'active' && old.status === 'paused'
    if (isNewTrigger || hasNewGuards || next.action !== old.action) next.creator = { name: actor.name, uid: actor.uid }
    if (next.creator !== old.creator || isResumed) this.check(actor, next)
    // What a paused reaction remembers is out of date.
    if (isNewTrigger || isResumed) next.memoryId = this.#parts.runtime.ids.next()
    return next
  }

  async remove(actor: Actor, id: string): Promise<object> {
    const last = this.view(actor, this.#controlled(actor, id))
    await this.table.update(id, () => undefined)
    this.tracks.set(id, undefined)
    return last
  }

  stageRemoval(change: Change, id: string): void {
    this.table.stage(change, id, undefined)
    change.afterCommit(() => this.tracks.set(id, undefined))
  }

  #controlled(actor: Actor, id: string): Reaction {
    const reaction = this.get(actor, id)
    this.#parts.actions.checkControl(actor, reaction.creator, reaction.action)
    return reaction
  }

  /** Refuses now what would be refused at a firing. */
  check(actor: Actor, { when, action, onlyIf }: Reaction): void {
    this.#parts.guards.check(actor, onlyIf)
    if (when.topic === undefined) this.#checkDevices(actor, when, action)
    else this.#checkTopic(actor, when.topic, action)
  }

  #checkDevices(actor: Actor, { deviceId, group = '' }: When, action: Reaction['action']): void {
    const { principals, actions } = this.#parts
    actions.check(actor, action)
    if (deviceId !== undefined) {
      checkSees(actor, deviceId)
      if (!principals.device(deviceId)) throw unknownDevice(deviceId)
      return
    }
    // A group's devices come and go, so each is judged when it would fire.
    const name = groupName(group)
    const isSeen = (row: ReturnType<Principals['all']>[number]): boolean =>
      row.kind === 'device' && row.groups.includes(name) && actor.role?.sees(row.name) === true
    if (!actor.role?.seesGroup(name) && !principals.all().some(isSeen))
      throw new Refusal('forbidden', `${actor.name} may see no device of the group ${quote(name)}`)
  }

  #checkTopic(actor: Actor, topic: string, action: Reaction['action']): void {
    const fault = filterFault(topic)
    if (fault) throw new Refusal('invalid_topic', `when.topic: ${fault}`, { field: 'when.topic' })
    this.#parts.actions.check(actor, action)
    // With a wildcard for the device, each message is judged when it comes.
    const isAboutAnyDevice = topic.startsWith('$aws/events/') || this.#parts.dialects.deviceIdIn(topic) === '+'
    if (!isAboutAnyDevice && !this.mayHear(actor, topic)) {
      throw new Refusal(
        'forbidden',
        `${actor.name} may not subscribe to ${quote(topic)}, and it is no topic of their devices`,
      )
    }
  }
}
