import type { VNode } from 'preact'
import type { Trouble } from '../../client/records'
import { link } from '../../client/route'
import { Badge, Time } from '../../ui/basics'

/** The server sends no news of a webhook's answers, or of a schedule when its command ends. */
export const HEALTH_EVERY_MS = 3000

/** One that is failing is never shown as just active. */
export function Health({ status, trouble }: { status: string; trouble: Trouble | null }): VNode {
  return (
    <>
      {!(trouble && status === 'active') && <Badge status={status} />} {trouble && <Badge status="failing" />}
    </>
  )
}

export function TroubleNote({ trouble }: { trouble: Trouble | null }): VNode | null {
  if (!trouble) return null
  return (
    <small class="below bad">
      {trouble.commandId ? <a href={link('commands', trouble.commandId)}>{trouble.message}</a> : trouble.message} ·{' '}
      <Time at={trouble.timestamp} />
    </small>
  )
}
