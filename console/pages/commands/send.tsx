import type { VNode } from 'preact'
import { call, path } from '../../client/api'
import type { Command, JsonObject, Rollout } from '../../client/records'
import { go, link } from '../../client/route'
import { useLoad } from '../../client/use-load'
import { Badge } from '../../ui/basics'
import { tell } from '../../ui/buttons'

export type Target = { deviceId: string } | (({ deviceIds: string[] } | { group: string }) & { rollout?: Rollout })

/** Only a batch has a rollout, so a single device becomes a batch of one. */
export function withRollout(target: Target, rollout: Rollout | undefined): Target {
  if (!rollout) return target
  return 'deviceId' in target ? { deviceIds: [target.deviceId], rollout } : { ...target, rollout }
}

/** `crypto.randomUUID` is missing on a plain-http page. */
export function newKey(): string {
  return crypto.getRandomValues(new Uint32Array(4)).join('-')
}

function Progress({ sent }: { sent: Command }): VNode {
  const { commandId, type } = sent
  const { status, failure } = useLoad<Command>(path`/commands/${commandId}`, { commands: commandId }).body ?? sent
  return (
    <>
      <a href={link('commands', commandId)}>{type}</a> <Badge status={status} /> {failure?.message}
    </>
  )
}

/** With the same key, a second try after a lost reply does not send the command twice. */
export async function sendCommand(
  target: Target,
  type: string,
  payload: JsonObject,
  options: object = {},
  key = newKey(),
): Promise<void> {
  const headers = { 'idempotency-key': key }
  if (!('deviceId' in target)) {
    const body = { ...target, type, payload, options }
    const { batchId } = await call<{ batchId: string }>('POST', '/devices/batch/commands', body, headers)
    go(link('batches', batchId))
    return
  }
  if ('options' in payload) throw new Error('A payload cannot have the key "options"')
  const route = path`/devices/${target.deviceId}/commands/${type}`
  const command = await call<Command>('POST', route, { ...payload, options }, headers)
  tell(<Progress key={command.commandId} sent={command} />)
}
