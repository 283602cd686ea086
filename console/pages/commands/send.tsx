import type { VNode } from 'preact'
import { path, postOnce } from '../../client/api'
import type { Batch, Command, JsonObject, Rollout } from '../../client/records'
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

function Progress({ sent }: { sent: Command }): VNode {
  const { commandId, type } = sent
  const { status, failure } = useLoad<Command>(path`/commands/${commandId}`, { commands: commandId }).body ?? sent
  return (
    <>
      <a href={link('commands', commandId)}>{type}</a> <Badge status={status} /> {failure?.message}
    </>
  )
}

export async function sendCommand(
  target: Target,
  type: string,
  payload: JsonObject,
  options: object = {},
): Promise<void> {
  if (!('deviceId' in target)) {
    const { batchId } = await postOnce<Batch>('/devices/batch/commands', { ...target, type, payload, options })
    go(link('batches', batchId))
    return
  }
  if ('options' in payload) throw new Error('A payload cannot have the key "options"')
  const command = await postOnce<Command>(path`/devices/${target.deviceId}/commands/${type}`, { ...payload, options })
  tell(<Progress key={command.commandId} sent={command} />)
}
