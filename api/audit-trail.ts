import type { FastifyReply, FastifyRequest } from 'fastify'
import { ANONYMOUS, type AuditEvent } from '../access/audit.js'
import { isObject, type JsonObject } from '../common/json.js'
import { shorten } from '../common/text.js'
import { textOf } from '../router/dialects/dialect.js'
import { type Api, PLUGIN_PREFIX, type Services } from './api.js'
import { addressOf } from './authentication.js'

/** The name of each action in the audit log. Any other route that changes something goes by its method and path. */
const ACTIONS: Record<string, string> = {
  'GET /backup': 'backup.create',
  'POST /auth/login': 'user.login',
  'POST /auth/recover': 'user.recover',
  'POST /devices': 'device.create',
  'PATCH /devices/:id': 'device.change',
  'DELETE /devices/:id': 'device.delete',
  'POST /devices/:id/token': 'device.token',
  'POST /devices/:id/certificate': 'device.certificate',
  'DELETE /devices/:id/certificate': 'device.certificate-withdraw',
  'DELETE /discovered/:key': 'device.forget',
  'POST /users': 'user.create',
  'PATCH /users/:name': 'user.change',
  'DELETE /users/:name': 'user.delete',
  'POST /users/:name/token': 'user.token',
  'PATCH /workspace/roles/:role/permissions': 'role.change',
  'DELETE /workspace/roles/:role': 'role.delete',
  'PATCH /workspace/config/command-retry': 'retry-policy.change',
  'DELETE /workspace/config/command-retry/:type': 'retry-policy.delete',
  'POST /workspace/config/command-schemas': 'schema.change',
  'DELETE /workspace/config/command-schemas/:type': 'schema.delete',
  'POST /panels': 'panel.create',
  'PATCH /panels/:id': 'panel.change',
  'DELETE /panels/:id': 'panel.delete',
  'POST /auth/panel': 'panel.token',
  'DELETE /batches/:id': 'batch.cancel',
  'POST /schedules': 'schedule.create',
  'POST /devices/:id/commands/schedule': 'schedule.create',
  'PATCH /schedules/:id': 'schedule.change',
  'DELETE /schedules/:id': 'schedule.cancel',
  'DELETE /commands/schedule/:id': 'schedule.cancel',
  'POST /schedules/:id/run': 'schedule.run',
  'POST /reactions': 'reaction.create',
  'PATCH /reactions/:id': 'reaction.change',
  'DELETE /reactions/:id': 'reaction.delete',
  'POST /things/:thing/shadow': 'shadow.update',
  'DELETE /things/:thing/shadow': 'shadow.delete',
}

/** These are recorded here only when refused: their services record them in their own commits, or they change nothing. */
const REFUSALS_ONLY: Record<string, string> = {
  'POST /devices/:id/commands/:type': 'command.send',
  'POST /devices/batch/commands': 'command.send',
  'POST /commands/:id/approve': 'command.approve',
  'POST /commands/:id/deny': 'command.deny',
  'DELETE /commands/:id': 'command.cancel',
  'POST /import/aedes': 'aedes.import',
  'POST /schedules/preview': 'schedule.preview',
  'POST /devices/import': 'device.import',
  'POST /discovered/adopt': 'device.adopt',
  'POST /import': 'user.import',
  'POST /auth/refresh': 'user.refresh',
  'POST /auth/logout': 'user.logout',
}

const READS = ['GET', 'HEAD', 'OPTIONS']
const ID_FIELDS = ['scheduleId', 'reactionId', 'panelId', 'id', 'name']

/** The records whose routes take no field but their own, so that a field's name cannot be a secret. */
const DESCRIBED =
  /^\/(users|devices|schedules|reactions|alert-rules|channels|panels|bridges|batches|workspace\/roles)(\/|$)/

/** What a change was: the name behind an id, the fields that were given, and the values that grant or stop something. */
function particulars({ method, body, routeOptions }: FastifyRequest, reply: JsonObject): object {
  if (!DESCRIBED.test(routeOptions.url ?? '')) return {}
  const given = isObject(body) && !Buffer.isBuffer(body) ? body : {}
  const name =
    (reply.scheduleId ?? reply.reactionId ?? reply.ruleId ?? reply.panelId) && textOf(reply.name ?? reply.title)
  return {
    name: name ? shorten(name) : undefined,
    type: (reply.scheduleId ?? reply.batchId) && textOf(reply.type),
    fields: method === 'PATCH' ? Object.keys(given) : undefined,
    role: given.role && reply.role,
    status: given.status && reply.status,
  }
}

/** Of a request, only names and ids go on record. */
export function auditEventOf(request: FastifyRequest, { actors }: Services, reply?: unknown): AuditEvent {
  const route = `${request.method} ${request.routeOptions.url}`
  const [named] = Object.values((request.params ?? {}) as Record<string, string>)
  const { action, idField } = request.routeOptions.config?.audit ?? {}
  const made = isObject(reply)
    ? (idField ? [idField] : ID_FIELDS).map((field) => textOf(reply[field])).find(Boolean)
    : undefined
  // A name that is nobody's may be a password in the wrong field.
  const claimed =
    route === 'POST /auth/login' && isObject(request.body) ? actors.named(String(request.body.name))?.name : undefined
  return {
    actor: request.actor?.name ?? claimed ?? ANONYMOUS,
    action: action ?? ACTIONS[route] ?? REFUSALS_ONLY[route] ?? route,
    target:
      named ?? made ?? claimed ?? (isObject(request.body) ? textOf(request.body.panelId) : undefined) ?? 'workspace',
    details: {
      address: addressOf(request),
      ...(named && made !== named && { id: made }),
      ...(isObject(reply) && particulars(request, reply)),
    },
  }
}

/** Puts each change on record before it is answered. A new route is covered without anyone having to think of it. */
export function auditChanges(app: Api, services: Services): void {
  app.addHook('onRoute', (route) => {
    if (READS.includes(String(route.method)) || `${route.method} ${route.url}` in REFUSALS_ONLY) return
    if (route.config?.audit?.refusalsOnly) return
    const record = async <Payload>(
      request: FastifyRequest,
      reply: FastifyReply,
      payload: Payload,
    ): Promise<Payload> => {
      if (reply.statusCode < 300 && !READS.includes(request.method))
        await services.audit.record(auditEventOf(request, services, payload))
      return payload
    }
    // A plugin may reply with text or nothing, which is never serialized.
    if (route.url.startsWith(PLUGIN_PREFIX)) route.onSend = [route.onSend ?? [], record].flat()
    else route.preSerialization = record
  })
}
