import { type Actor, checkSees } from '../../access/actors.js'
import { emptyGroupWarning } from '../../access/devices.js'
import { pageOf } from '../../common/paging.js'
import { Closed, OneOf } from '../../common/shapes.js'
import { Type } from '../../common/typebox.js'
import { ALERT_STATUSES, alertView } from '../../router/alerts/alert.js'
import { preview } from '../../router/alerts/preview.js'
import { NewRule, type Rule, RuleEdit, ruleView } from '../../router/alerts/rule.js'
import { NewSilence, silenceView } from '../../router/alerts/silences.js'
import type { Api, Services } from '../api.js'
import { listed, PAGING, pageRequest } from '../paging.js'

const tags = ['Alerts']
const config = { access: 'user' } as const
const params = Type.Object({ id: Type.String() })
const paged = { tags, querystring: Closed(PAGING) }
const audited = (action: string, idField = 'none') => ({ access: 'sender', audit: { action, idField } }) as const
const AlertQuery = Closed({
  ...PAGING,
  status: Type.Optional(OneOf([...ALERT_STATUSES, 'open'])),
  deviceId: Type.Optional(Type.String()),
})

export function alertRoutes(app: Api, { alerts, alertRecords }: Services): void {
  app.get(
    '/alerts',
    { config, schema: { summary: 'List alerts; open is firing or acknowledged', tags, querystring: AlertQuery } },
    async ({ actor, query }, reply) => {
      const [status, deviceId] = [query.status, query.deviceId?.trim() || undefined]
      if (deviceId !== undefined) checkSees(actor, deviceId)
      const statuses = ALERT_STATUSES.filter((each) =>
        status === 'open' ? each !== 'resolved' : each === (status ?? each),
      )
      return listed(reply, await alertRecords.list(actor, { statuses, deviceId }, pageRequest(query))).map(alertView)
    },
  )

  app.get('/alerts/:id', { config, schema: { summary: 'Read an alert', tags, params } }, async ({ actor, params }) =>
    alertView(await alerts.get(actor, params.id)),
  )

  app.post(
    '/alerts/:id/acknowledge',
    { config: audited('alert.acknowledge'), schema: { summary: "Stop an alert's repeats", tags, params } },
    async ({ actor, params }) => alertView(await alerts.acknowledge(actor, params.id)),
  )

  app.post(
    '/alerts/:id/resolve',
    { config: audited('alert.resolve'), schema: { summary: 'End an alert by hand', tags, params } },
    async ({ actor, params }) => alertView(await alerts.resolveByHand(actor, params.id)),
  )
}

export function alertRuleRoutes(app: Api, services: Services): void {
  const { alertRules: rules } = services
  const view = (rule: Rule, warnings: string[] = []): object => ({
    ...ruleView(rule),
    warning: [...warnings, ...rules.warningsOf(rule)].join('. ') || undefined,
  })
  const asSaved = async (rule: Rule): Promise<object> => view(rule, await rules.fieldWarningsOf(rule))
  const previewFor = async (actor: Actor, input: NewRule): Promise<object> => {
    const settings = rules.checked(actor, input)
    const warning = [...(await rules.fieldWarningsOf(settings)), ...rules.warningsOf(settings)].join('. ') || undefined
    return { ...(await preview(services, settings, rules.devicesOf(settings))), warning }
  }

  app.post(
    '/alert-rules',
    { config: audited('alert-rule.create', 'ruleId'), schema: { summary: 'Add an alert rule', tags, body: NewRule } },
    async ({ actor, body }, reply) => {
      reply.status(201)
      return asSaved(await rules.create(actor, body))
    },
  )

  app.post(
    '/alert-rules/preview',
    {
      config: { ...config, audit: { action: 'alert-rule.preview', refusalsOnly: true } },
      schema: { summary: 'Count how often a rule would have fired in the last week', tags, body: NewRule },
    },
    ({ actor, body }) => previewFor(actor, body),
  )

  app.get(
    '/alert-rules',
    { config, schema: { summary: 'List alert rules', ...paged } },
    async ({ actor, query }, reply) =>
      listed(reply, pageOf(rules.list(actor), pageRequest(query))).map((rule) => view(rule)),
  )

  app.get(
    '/alert-rules/:id',
    { config, schema: { summary: 'Read an alert rule', tags, params } },
    async ({ actor, params }) => view(rules.get(actor, params.id)),
  )

  app.patch(
    '/alert-rules/:id',
    {
      config: audited('alert-rule.change'),
      schema: { summary: 'Change an alert rule; null removes a field', tags, params, body: RuleEdit },
    },
    async ({ actor, params, body }) => asSaved(await rules.edit(actor, params.id, body)),
  )

  app.delete(
    '/alert-rules/:id',
    {
      config: audited('alert-rule.delete'),
      schema: { summary: 'Delete an alert rule, and end its alerts', tags, params },
    },
    async ({ actor, params }) => ruleView(await rules.remove(actor, params.id)),
  )
}

export function silenceRoutes(app: Api, { silences, principals }: Services): void {
  app.post(
    '/silences',
    {
      config: audited('silence.create', 'silenceId'),
      schema: { summary: "Record a device's or a group's alerts without sending them", tags, body: NewSilence },
    },
    async ({ actor, body }, reply) => {
      const silence = await silences.create(actor, body)
      reply.status(201)
      return { ...silenceView(silence), warning: emptyGroupWarning(principals, [silence.group ?? []].flat()) }
    },
  )

  app.get('/silences', { config, schema: { summary: 'List silences', ...paged } }, async ({ actor, query }, reply) =>
    listed(reply, pageOf(silences.list(actor), pageRequest(query))).map(silenceView),
  )

  app.delete(
    '/silences/:id',
    { config: audited('silence.delete'), schema: { summary: 'End a silence now', tags, params } },
    async ({ actor, params }) => silenceView(await silences.remove(actor, params.id)),
  )
}
