import type { Principals } from '../../access/principals.js'
import { quote } from '../../common/text.js'
import { isoTime } from '../../common/time.js'
import type { Change } from '../../persistence/change.js'
import { under } from '../../persistence/keys.js'
import { purgeWhere } from '../../persistence/sweep.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { ServerAlerts } from '../alerts/server-alerts.js'
import type { Command } from '../commands/command.js'
import type { Deliveries } from '../webhooks/deliveries.js'
import { isPaused, type Receivers } from '../webhooks/receivers.js'
import type { Action } from './action.js'
import type { Actions } from './actions.js'

const FAILED_COMMANDS = 'failed-command/'

/** Why a schedule or a reaction is not doing its job. */
export interface Trouble {
  timestamp: string
  code: 'run_failed' | 'run_missed' | 'firing_failed' | 'command_failed' | 'webhook_failing' | 'webhook_gone'
  message: string
  commandId?: string
}

interface FailedCommand {
  failedAt: number
  commandId: string
  message: string
}

interface Parts {
  runtime: Runtime
  principals: Principals
  serverAlerts: ServerAlerts
  actions: Actions
  deliveries: Deliveries
  receivers: Receivers
}

/** Whether what a schedule or a reaction last set off has come to a bad end. Their id is the `owner`. */
export class Troubles {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** The device's own words are left to the command, which fewer users may read. */
  noteEnd(change: Change, command: Command): void {
    const { source, status, commandId, deviceId, failure } = command
    const owner = source?.scheduleId ?? source?.reactionId
    if (!owner || status === 'cancelled') return
    // A follow-up has an alert of its own.
    if (!command.follows) this.#tell(change, owner, command)
    if (status === 'completed') return void change.remove(FAILED_COMMANDS + owner)
    const message = `Its command to ${deviceId} ${status}${failure ? ` (${failure.code})` : ''}`
    const failed: FailedCommand = { failedAt: this.#parts.runtime.clock.now(), commandId, message }
    change.putJson(FAILED_COMMANDS + owner, failed)
  }

  async of(owner: string, action: Action): Promise<Trouble | null> {
    const { runtime, actions } = this.#parts
    if (action.webhook) return this.#ofWebhook(owner, action.webhook.url)
    const stored =
      actions.makesCommands(action) && (await runtime.store.getJson<FailedCommand>(FAILED_COMMANDS + owner))
    if (!stored) return null
    const { failedAt, commandId, message } = stored.value
    return { timestamp: isoTime(failedAt), code: 'command_failed', message, commandId }
  }

  sweep(cutoff: number): Promise<void> {
    return purgeWhere<FailedCommand>(
      this.#parts.runtime.store,
      under(FAILED_COMMANDS),
      ({ failedAt }) => failedAt < cutoff,
    )
  }

  #tell(change: Change, subject: string, { source, status, type, deviceId, failure }: Command): void {
    const { principals, serverAlerts } = this.#parts
    const cause = { code: 'command_failed', subject, deviceId } as const
    if (status === 'completed') return void serverAlerts.clear(change, cause, 'Its next command was completed')
    const name = principals.device(deviceId)?.label || deviceId
    const end = status === 'expired' ? 'expired before it was carried out' : 'failed'
    const sender = `a ${source?.scheduleId ? 'schedule' : 'reaction'}`
    const message = `${name}: the command ${quote(type)} of ${sender} ${end}${failure ? `. ${failure.message}` : ''}`
    serverAlerts.raise(change, { ...cause, message })
  }

  async #ofWebhook(owner: string, url: string): Promise<Trouble | null> {
    const { runtime, deliveries, receivers } = this.#parts
    const [receiver, attempt] = await Promise.all([receivers.read(url), deliveries.latestAttempt(owner)])
    if (receiver?.isGone) {
      const message = `${receiver.error}. It is not called again until the webhook is saved or resumed`
      return { timestamp: isoTime(receiver.failedAt), code: 'webhook_gone', message }
    }
    if (receiver && isPaused(receiver, runtime.clock.now())) {
      const message = `${receiver.error}. Calls wait until ${isoTime(receiver.pausedUntil ?? 0)}`
      return { timestamp: isoTime(receiver.failedAt), code: 'webhook_failing', message }
    }
    return attempt?.error ? { timestamp: attempt.time, code: 'webhook_failing', message: attempt.error } : null
  }
}
