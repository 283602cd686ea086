import { ImportedUser, type ImportVerdict, LoginImport } from '../../access/login-import.js'
import { MqttEdit } from '../../access/role-topics.js'
import type { Message, NewBridge, QoS } from '../../broker/port.js'
import { isRefusal, Refusal } from '../../common/errors.js'
import { Closed } from '../../common/shapes.js'
import { quote } from '../../common/text.js'
import { topicFault } from '../../common/topics.js'
import { type Static, Type } from '../../common/typebox.js'
import { Change } from '../../persistence/change.js'
import type { Api, Services } from '../api.js'

export type { ImportVerdict }

/** It is one commit, so it cannot come in parts. */
export const MAX_IMPORT_BYTES = 256 * 1024 * 1024

const Base64 = Type.String({ pattern: '^[A-Za-z0-9+/]*={0,2}$', patternHint: 'base64' })
const Short = Type.String({ maxLength: 16_000 })
const Retained = Closed({
  topic: Type.String(),
  payload: Base64,
  qos: Type.Integer({ minimum: 0, maximum: 2 }),
  properties: Type.Optional(
    Closed({
      payloadFormatIndicator: Type.Optional(Type.Boolean()),
      messageExpiryInterval: Type.Optional(Type.Integer({ minimum: 0, maximum: 2 ** 32 - 1 })),
      contentType: Type.Optional(Short),
      responseTopic: Type.Optional(Short),
      correlationData: Type.Optional(Type.String({ ...Base64, maxLength: 87_380 })),
      userProperties: Type.Optional(
        Type.Unsafe<[string, string][]>(Type.Array(Type.Array(Short, { minItems: 2, maxItems: 2 }))),
      ),
    }),
  ),
})
export type RetainedImport = Static<typeof Retained>

const Import = Closed({
  dryRun: Type.Optional(Type.Boolean()),
  users: Type.Optional(Type.Array(ImportedUser)),
  anonymous: Type.Optional(MqttEdit),
  bridges: Type.Optional(
    Type.Array(Type.Unsafe<NewBridge>({ type: 'object', required: ['name'], description: 'As for POST /bridges' })),
  ),
  retained: Type.Optional(Type.Array(Retained)),
})

/** Each list has the order of the request's. */
export interface ImportResult {
  users: ImportVerdict[]
  /** Those made for the users. */
  roles: string[]
  anonymous: ImportVerdict | undefined
  bridges: ImportVerdict[]
  retained: { copied: number; kept: number } | undefined
}

function messageOf({ topic, payload, qos, properties }: RetainedImport): Message {
  const fault = topicFault(topic) ?? (topic.startsWith('$') ? `${quote(topic)} starts with $` : undefined)
  if (fault) throw new Refusal('invalid_topic', `retained: ${fault}`)
  if (!payload) throw new Refusal('invalid_request', `retained: the message on ${quote(topic)} is empty`)
  const correlationData =
    properties?.correlationData === undefined ? undefined : Buffer.from(properties.correlationData, 'base64')
  return {
    ...{ topic, payload: Buffer.from(payload, 'base64'), qos: qos as QoS, retain: true },
    properties: properties && { ...properties, correlationData },
  }
}

function stageBridge({ broker }: Services, change: Change, bridge: NewBridge): ImportVerdict {
  const { name } = bridge
  try {
    return { name, status: broker.bridges.stage(change, bridge) }
  } catch (error) {
    if (!isRefusal(error) || error.status >= 500) throw error
    return { name, status: 'skipped', reason: `the bridge ${quote(name)} is left out: ${error.message}` }
  }
}

function stage(services: Services, change: Change, body: Static<typeof Import>, actor: string): ImportResult {
  const { broker, audit } = services
  const logins = new LoginImport(services, change)
  const users = (body.users ?? []).map((user) => logins.addUser(user))
  const roles = [...logins.newRoles.keys()]
  const anonymous = body.anonymous && logins.addAnonymous(body.anonymous)
  const bridges = (body.bridges ?? []).map((bridge) => stageBridge(services, change, bridge))
  const copied = body.retained?.filter((each) => broker.stageRetained(change, messageOf(each))).length ?? 0

  const record = (action: string, target: string, details?: object): Change =>
    audit.stage(change, { actor, action, target, details })
  for (const { name, role, status } of users) if (status === 'created') record('user.import', name, { role })
  for (const name of roles) record('role.import', name)
  if (anonymous?.status === 'created') record('role.import', anonymous.name)
  for (const { name, status } of bridges) if (status === 'created') record('bridge.import', name)
  if (copied > 0) record('retained.import', 'workspace', { messages: copied })
  return {
    users,
    roles,
    anonymous,
    bridges,
    retained: body.retained && { copied, kept: body.retained.length - copied },
  }
}

export function importRoutes(app: Api, services: Services): void {
  const summary = 'Add what "signalbox import" has read from another broker, all or nothing'
  app.post(
    '/import',
    { bodyLimit: MAX_IMPORT_BYTES, schema: { summary, tags: ['Workspace'], body: Import } },
    async ({ body, actor }) => {
      const { store, nodes } = services.runtime
      const change = new Change()
      let result: ImportResult
      try {
        result = stage(services, change, body, actor.name)
      } catch (error) {
        change.abandon()
        throw error
      }
      if (body.dryRun) change.abandon()
      else if (change.writes.length > 0) await store.commit(change)
      await nodes.appliedEverywhere()
      return result
    },
  )
}
