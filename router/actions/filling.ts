import type { Actor } from '../../access/actors.js'
import type { Principals } from '../../access/principals.js'
import { isObject, type JsonObject } from '../../common/json.js'
import { isoTime } from '../../common/time.js'
import type { Runtime } from '../../runtime/runtime.js'
import { ALERT_TOPICS } from '../alerts/alert-records.js'
import type { DeviceState } from '../devices/device-state.js'
import { readLoosely } from '../requests.js'
import { deviceInScope, fillBody, fillPayload, type Scope } from '../templates/templates.js'
import { reactionBody, scheduleBody } from '../webhooks/bodies.js'
import type { Webhook } from '../webhooks/webhook.js'
import type { Action } from './action.js'
import type { Occasion } from './occasion.js'

export interface FillingParts {
  runtime: Runtime
  principals: Principals
  state: DeviceState
  zone: string
}

/** The action with its payload's templates filled in. It is then checked like any other. */
export async function filled(parts: FillingParts, actor: Actor, action: Action, occasion: Occasion): Promise<Action> {
  const { publish, command } = action
  const { zone = parts.zone, aboutDevice = command?.deviceId } = occasion
  const scope = await scopeOf(parts, actor, { ...occasion, aboutDevice })
  if (publish) {
    const payload = fillPayload(publish.payload, scope, zone, 'publish.payload')
    return { publish: { ...publish, payload, text: undefined } }
  }
  if (!command) return action
  const fill = (payload: JsonObject | undefined, field: string): JsonObject =>
    fillPayload(payload ?? {}, scope, zone, `command.${field}`) as JsonObject
  const ready = { ...structuredClone(command), payload: fill(command.payload, 'payload') }
  const followUp = ready.options?.then
  if (followUp) followUp.payload = fill(followUp.payload, 'options.then.payload')
  return { command: ready }
}

export async function bodyOf(
  parts: FillingParts,
  actor: Actor,
  { body }: Webhook,
  occasion: Occasion,
): Promise<string> {
  const { source, dueAt, aboutDevice, message, zone = parts.zone } = occasion
  if (body !== undefined) return fillBody(body, await scopeOf(parts, actor, occasion), zone, 'webhook.body')
  return message ? reactionBody(message, aboutDevice, dueAt) : scheduleBody(source.scheduleId, dueAt)
}

async function scopeOf(
  parts: FillingParts,
  { role }: Actor,
  { aboutDevice, message, dueAt }: Occasion,
): Promise<Scope> {
  const { runtime, principals, state } = parts
  const device = aboutDevice !== undefined && role?.sees(aboutDevice) ? principals.device(aboutDevice) : undefined
  const payload = message && readLoosely(message.payload, runtime)
  return {
    device: device && deviceInScope(device),
    state: device && (await state.of(device.name)),
    payload,
    alert: message?.topic?.startsWith(ALERT_TOPICS) && isObject(payload) ? payload : undefined,
    topic: message?.topic ?? undefined,
    firedAt: isoTime(dueAt),
  }
}
