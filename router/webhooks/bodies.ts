import { jsonTextOf, payloadView } from '../../common/payloads.js'
import { isoTime } from '../../common/time.js'

export function scheduleBody(scheduleId: string | undefined, dueAt: number): string {
  return JSON.stringify({ scheduleId, dueAt: isoTime(dueAt) })
}

export function reactionBody(
  { topic, payload }: { topic: string | null; payload: Buffer },
  deviceId: string | undefined,
  firedAt: number,
): string {
  const head = { topic, deviceId: deviceId ?? null, firedAt: isoTime(firedAt) }
  const json = jsonTextOf(payload)
  // As it was written, since parsing would round big numbers.
  if (json !== undefined) return `${JSON.stringify(head).slice(0, -1)},"payload":${json}}`
  const view = payloadView(payload)
  return JSON.stringify({ ...head, ...(view.encoding === 'utf8' ? { payload: view.payload } : view) })
}
