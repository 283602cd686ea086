import { Refusal } from '../../../common/errors.js'
import { Closed, type Complete } from '../../../common/shapes.js'
import { type Static, Type } from '../../../common/typebox.js'
import type { Versioned } from '../../../persistence/store.js'
import type { Action, ActionInput } from '../../../router/actions/action.js'
import type { PublishInput } from '../../../router/actions/publish-action.js'
import { NewReaction, type Reaction } from '../../../router/reactions/reaction.js'
import type { WebhookInput } from '../../../router/webhooks/webhook.js'
import type { Schedule } from '../../../scheduler/schedule.js'
import { NewSchedule } from '../../../scheduler/schedules.js'
import { repeats, writtenTiming } from '../../../scheduler/timing.js'
import { type Job, type Resource, unlessEmpty } from '../resource.js'

const Name = Type.String({ minLength: 1, maxLength: 200 })

function writtenAction({ publish, command, webhook }: Action): Complete<ActionInput> {
  return {
    command,
    publish:
      publish &&
      ({
        ...{
          topic: publish.topic,
          payload: publish.payload,
          template: publish.template,
          properties: publish.properties,
        },
        qos: publish.qos === 1 ? undefined : publish.qos,
        retain: publish.retain || undefined,
      } satisfies Complete<Static<typeof PublishInput>>),
    webhook:
      webhook &&
      ({
        ...{ url: webhook.url, secret: webhook.secret, body: webhook.body },
        headers: unlessEmpty(Object.fromEntries(webhook.headers)),
      } satisfies Complete<Static<typeof WebhookInput>>),
  }
}

/** An edit keeps what it leaves out, but in a file that is the default. */
function asEdit<Entry extends ActionInput & { name: string }>({ name, ...entry }: Entry) {
  return { status: 'active' as const, onlyIf: [], ...entry, webhook: entry.webhook && { body: null, ...entry.webhook } }
}

function revealSecret({ webhook }: Action, given: ActionInput, before: Action | undefined, { reveal }: Job): void {
  if (webhook && given.webhook?.secret === undefined && !before?.webhook) reveal({ secret: webhook.secret })
}

function checkAction({ publish, command, webhook }: ActionInput): void {
  if (!(publish ?? command ?? webhook))
    throw new Refusal('invalid_request', 'Give either "publish" or "command" or "webhook"')
}

const ScheduleEntry = Closed({ ...NewSchedule.properties, name: Name })

export const schedules: Resource<typeof ScheduleEntry, Versioned<Schedule>> = {
  section: 'schedules',
  kind: 'schedule',
  key: 'name',
  schema: ScheduleEntry,
  open: ({ schedules, scheduleRecords, actions, receivers }) => ({
    async load() {
      const all: Versioned<Schedule>[] = []
      // One run with no name is work that waits, like a queued command.
      for await (const stored of scheduleRecords.uncancelled())
        if (stored.value.name || repeats(stored.value.timing)) all.push(stored)
      return all
    },
    idOf: ({ value }) => value.scheduleId,
    isUnlisted: ({ value }) => value.status === 'finished',
    entryOf: ({ value: { name, timing, status, onlyIf, action } }) => ({
      ...{ name: name ?? '', schedule: writtenTiming(timing), onlyIf, ...writtenAction(action) },
      status: status === 'paused' ? status : undefined,
    }),
    draft(entry, old, job) {
      checkAction(entry)
      const hasTiming = old && schedules.hasTiming(old.value, entry.schedule)
      if (hasTiming && old.value.status === 'finished') return old
      // Given again, a timing would start again.
      const value = old
        ? schedules.edited(job.actor, old.value, { ...asEdit(entry), schedule: hasTiming ? undefined : entry.schedule })
        : schedules.draft(job.actor, entry)
      revealSecret(value.action, entry, old?.value.action, job)
      return { value, version: 0 }
    },
    stage: ({ value }, old, { change }) => scheduleRecords.save(change, value, old),
    remove: (old, { change }) => scheduleRecords.save(change, schedules.cancelled(old.value), old),
    warningOf({ value }) {
      if (value.status === 'finished') return 'It has had its last run, and stays as it is until it is given a new time'
      schedules.check(actions.actorFor(value.creator), value)
      return actions.warningOf(value.action)
    },
    afterCommit: ({ value: { action } }) => receivers.revive(action.webhook, action),
  }),
}

const ReactionEntry = Closed({ ...NewReaction.properties, name: Name })

export const reactions: Resource<typeof ReactionEntry, Reaction> = {
  section: 'reactions',
  kind: 'reaction',
  key: 'name',
  schema: ReactionEntry,
  open: ({ reactions, actions, receivers }) => ({
    load: () => reactions.table.all(),
    idOf: ({ reactionId }) => reactionId,
    entryOf: ({ name, when, cooldown, status, onlyIf, action }) => ({
      ...{ name, when, cooldown: cooldown || undefined, onlyIf, ...writtenAction(action) },
      status: status === 'paused' ? status : undefined,
    }),
    draft(entry, old, job) {
      checkAction(entry)
      const reaction = old
        ? reactions.edited(job.actor, old.reactionId, { cooldown: 0, ...asEdit(entry) })
        : reactions.draft(job.actor, entry)
      revealSecret(reaction.action, entry, old?.action, job)
      return reaction
    },
    stage: (reaction, _old, { change }) => reactions.table.stage(change, reaction.reactionId, reaction),
    remove: ({ reactionId }, { change }) => reactions.stageRemoval(change, reactionId),
    warningOf(reaction) {
      reactions.check(actions.actorFor(reaction.creator), reaction)
      return reactions.warningOf(reaction)
    },
    afterCommit: ({ action }) => receivers.revive(action.webhook, action),
  }),
}
