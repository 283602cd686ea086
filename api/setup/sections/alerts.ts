import type { Complete } from '../../../common/shapes.js'
import { NewRule, type Rule, settingsOf } from '../../../router/alerts/rule.js'
import { type Channel, inputOf, NewChannel } from '../../../router/channels/channel.js'
import { type Resource, unlessEmpty } from '../resource.js'

export const channels: Resource<typeof NewChannel, Channel> = {
  section: 'channels',
  kind: 'channel',
  key: 'name',
  schema: NewChannel,
  isRemovedLast: true,
  open: ({ channels }) => ({
    load: () => channels.list(),
    entryOf: (channel) =>
      ({
        ...inputOf(channel),
        default: channel.default || undefined,
        headers: unlessEmpty(channel.headers),
      }) as Complete<NewChannel>,
    draft(entry, _old, { reveal }) {
      const old = channels.table.get(entry.name)
      const { url, token, headers } = old?.kind === entry.kind ? old : ({} as Partial<Channel>)
      const channel = old ? channels.edited(old, { url, token, headers }, entry) : channels.revise(entry, undefined)
      if (channel.secret && !entry.secret && !old?.secret) reveal({ secret: channel.secret })
      return channel
    },
    stage: (channel, _old, { change }) => channels.stage(change, channel.name, channel),
    remove: ({ name }, { change }) => channels.stage(change, name, undefined),
  }),
}

export const alertRules: Resource<typeof NewRule, Rule> = {
  section: 'alertRules',
  kind: 'alert-rule',
  key: 'name',
  schema: NewRule,
  open: ({ alertRules: rules }) => ({
    load: () => rules.table.all(),
    idOf: ({ ruleId }) => ruleId,
    entryOf: (rule) => ({ ...settingsOf(rule), for: rule.for || undefined }) as Complete<NewRule>,
    draft(entry, stored, { actor }) {
      const old = stored && rules.get(actor, stored.ruleId)
      return rules.revise(actor, rules.checked(actor, entry, old), old)
    },
    stage: (rule, _old, { change }) => rules.stage(change, rule.ruleId, rule),
    remove: ({ ruleId }, { change }) => rules.stage(change, ruleId, undefined),
    warningOf: (rule) => rules.warningsOf(rule).join('. '),
  }),
}
